"""Two-stage simulation inference (Houndetoungan and Maoude 2024)."""

from bayesdebias.twostage._custom import Distance, Moments, Objective
from bayesdebias.twostage._first_stage import FirstStage
from bayesdebias.twostage._fit import two_stage
from bayesdebias.twostage._iv import iv
from bayesdebias.twostage._peer import peer_iv
from bayesdebias.twostage._result import IVResult, PeerIVResult, TwoStageResult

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
