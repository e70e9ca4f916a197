"""Double machine learning for mixed models (Emmenegger and Bühlmann 2021)."""

from bayesdebias.mixed._lmm import lmm
from bayesdebias.mixed._plmm import plmm
from bayesdebias.mixed._result import LMMResult, PLMMResult

__all__ = ["LMMResult", "PLMMResult", "lmm", "plmm"]
