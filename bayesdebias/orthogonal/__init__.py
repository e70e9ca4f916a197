"""Higher-order Neyman orthogonalization (Bonhomme, Jochmans and Weidner 2024)."""

from bayesdebias.orthogonal._decomposition import DecompositionResult, variance_decomposition
from bayesdebias.orthogonal._gmm import orthogonal_gmm
from bayesdebias.orthogonal._models import DiscreteModel, GaussianModel
from bayesdebias.orthogonal._moment import OrthogonalMoment
from bayesdebias.orthogonal._panel import OrthogonalPanelResult, orthogonal_panel
from bayesdebias.orthogonal._result import OrthogonalResult
from bayesdebias.orthogonal._team_production import TeamProductionResult, team_production

__all__ = [
    "DecompositionResult",
    "DiscreteModel",
    "GaussianModel",
    "OrthogonalMoment",
    "OrthogonalPanelResult",
    "OrthogonalResult",
    "TeamProductionResult",
    "orthogonal_gmm",
    "orthogonal_panel",
    "team_production",
    "variance_decomposition",
]
