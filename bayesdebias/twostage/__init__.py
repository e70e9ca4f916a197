"""Two-stage simulation inference (Houndetoungan and Maoude 2024)."""

from bayesdebias.twostage._result import TwoStageResult
from bayesdebias.twostage._two_stage import two_stage
from bayesdebias.twostage.first.first_stage import FirstStage
from bayesdebias.twostage.instruments.iv import iv
from bayesdebias.twostage.instruments.peer_iv import peer_iv
from bayesdebias.twostage.instruments.result import IVResult, PeerIVResult
from bayesdebias.twostage.second.user_spec import Distance, Moments, Objective

__all__ = [
    "Distance",
    "FirstStage",
    "IVResult",
    "Moments",
    "Objective",
    "PeerIVResult",
    "TwoStageResult",
    "iv",
    "peer_iv",
    "two_stage",
]
