"""Two-stage simulation inference (Houndetoungan and Maoude 2024).

From the equations to the code:

- Theorem 4.2, the error A⁻¹(V^½ζ + E): `correction.theorem.simulate_errors`
- Equation (8), the one-step correction: `correction.theorem.bias`
- The default estimate is the root of one of three corrected scores:
    - unbiased but noisy estimates, any second stage: `second.scores.extrapolated_score`
    - the same, in a linear stage, with its exact variance: `second.linear.CorrectedLeastSquares`
    - the same, in a Poisson stage: `second.scores.nakamura_score`
    - draws that stand for the true values: `second.scores.posterior_score`
- Reliability weights: `correction.reliability`; the inverted test: `correction.inversion.fieller`

`two_stage` reads (`_read`), chooses how to treat the first stage (`_route`), fits (`_fit`) and
reports (`_report`). Each folder below imports only those after it:

- `instruments`: `iv` and `peer_iv`
- `post`: the plot of the effects, and the simulation behind `check`
- `priors`: what a Bayesian first stage's draws stand for
- `second`: formulas and users' own equations. A new family is one line in `second.families`
- `first`: first stages of every kind, matched to the rows
- `correction`: the theorem, and what it needs of any second stage. Arrays only
"""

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
