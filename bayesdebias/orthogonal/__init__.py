"""Higher-order Neyman orthogonalization (Bonhomme, Jochmans and Weidner 2024)."""

from bayesdebias.orthogonal._result import OrthogonalResult
from bayesdebias.orthogonal.decomposition.fit import DecompositionResult, variance_decomposition
from bayesdebias.orthogonal.gmm.fit import orthogonal_gmm
from bayesdebias.orthogonal.gmm.orthogonal_moment import OrthogonalMoment
from bayesdebias.orthogonal.panel.fit import OrthogonalPanelResult, orthogonal_panel
from bayesdebias.orthogonal.teams.fit import TeamProductionResult, team_production
from bayesdebias.orthogonal.theorem.models import DiscreteModel, GaussianModel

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
