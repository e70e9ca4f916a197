"""Higher-order Neyman orthogonalization (Bonhomme, Jochmans and Weidner 2024)."""

from bayesdebias.orthogonal._result import OrthogonalResult
from bayesdebias.orthogonal._team_production import TeamProductionResult, team_production

__all__ = ["OrthogonalResult", "TeamProductionResult", "team_production"]
