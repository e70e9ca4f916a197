"""Higher-order Neyman orthogonalization (Bonhomme, Jochmans and Weidner 2024)."""

from bayesdebias.orthogonal._decomposition import DecompositionResult, variance_decomposition
from bayesdebias.orthogonal._panel import OrthogonalPanelResult, orthogonal_panel
from bayesdebias.orthogonal._result import OrthogonalResult
from bayesdebias.orthogonal._team_production import TeamProductionResult, team_production

__all__ = [
    "DecompositionResult",
    "OrthogonalPanelResult",
    "OrthogonalResult",
    "TeamProductionResult",
    "orthogonal_panel",
    "team_production",
    "variance_decomposition",
]
