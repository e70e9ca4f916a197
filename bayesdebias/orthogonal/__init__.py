"""Higher-order Neyman orthogonalization (Bonhomme, Jochmans and Weidner 2024).

==================================  ==========================================================
In the paper                        Function
==================================  ==========================================================
Theorem 1, the moment u*_q          `theorem.orthogonalize.orthogonalized_moment`
Σ_ww⁻¹ w_q                          `theorem.orthogonalize.Expansion.weights`
Section 5.2, normal outcomes        `theorem.gaussian.GaussianExpansion`
Equations (3.3) and (3.4)           `gmm.equations.SplitEquations.solve`
Theorem 2, the variance             `gmm.second_step.gmm_step`, `splits.crossfit.carry_forward`
Section 5.1, the autoregression     `panel.adjusted_score.AdjustedScore.total`
Theorem 1 for a binary panel        `panel.projection.project`
Equations (5.4) to (5.6), teams     `teams.ces.scores`
Equation (6.1), reallocation        `teams.output.random_reallocation`
Appendix B, quadratic forms         `decomposition.homoskedastic.homoskedastic_estimates`
Its leave-out form                  `decomposition.leave_out.leave_out_variances`
==================================  ==========================================================

Only `orthogonal_gmm` and `OrthogonalMoment` call Theorem 1 in its general form. The other three
estimators work it out for their own model, which is up to a hundred times faster, and are tested
against the general form.

Each folder may import those listed below it:

- ``gmm/``, ``teams/``, ``panel/``, ``decomposition/``: an estimator each, entered through ``fit``.
- ``splits/``: solving on each split of the sample, and combining the splits.
- ``theorem/``: Theorem 1 for any likelihood. A new kind of outcome is a subclass of `Expansion`.
- ``taylor/``: the Taylor arithmetic that differentiates a user's NumPy code.
"""

from bayesdebias.orthogonal._result import OrthogonalResult
from bayesdebias.orthogonal.decomposition.fit import variance_decomposition
from bayesdebias.orthogonal.decomposition.result import DecompositionResult
from bayesdebias.orthogonal.gmm.fit import orthogonal_gmm
from bayesdebias.orthogonal.gmm.orthogonal_moment import OrthogonalMoment
from bayesdebias.orthogonal.panel.fit import orthogonal_panel
from bayesdebias.orthogonal.panel.result import OrthogonalPanelResult
from bayesdebias.orthogonal.teams.fit import team_production
from bayesdebias.orthogonal.teams.result import TeamProductionResult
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
