"""Valid estimates and intervals for models that depend on something estimated with noise.

Only the names in ``__all__`` are public.
"""

from bayesdebias import datasets
from bayesdebias._errors import (
    BayesDebiasError,
    BayesDebiasWarning,
    ConvergenceError,
    DataWarning,
    IdentificationError,
    InferenceWarning,
    InputError,
)
from bayesdebias._version import __version__
from bayesdebias.data import read
from bayesdebias.differencing import AFDResult, Grid, afd, afd_population
from bayesdebias.mixed import LMMResult, PLMMResult, lmm, plmm
from bayesdebias.network import NetworkResult, mes, simulate_mes
from bayesdebias.orthogonal import (
    DecompositionResult,
    DiscreteModel,
    GaussianModel,
    OrthogonalMoment,
    OrthogonalPanelResult,
    OrthogonalResult,
    TeamProductionResult,
    orthogonal_gmm,
    orthogonal_panel,
    team_production,
    variance_decomposition,
)
from bayesdebias.results import Result, WaldTest, load
from bayesdebias.twostage import (
    Distance,
    FirstStage,
    IVResult,
    Moments,
    Objective,
    PeerIVResult,
    TwoStageResult,
    iv,
    peer_iv,
    two_stage,
)

__all__ = [
    "AFDResult",
    "BayesDebiasError",
    "BayesDebiasWarning",
    "ConvergenceError",
    "DataWarning",
    "DecompositionResult",
    "DiscreteModel",
    "Distance",
    "FirstStage",
    "GaussianModel",
    "Grid",
    "IVResult",
    "IdentificationError",
    "InferenceWarning",
    "InputError",
    "LMMResult",
    "Moments",
    "NetworkResult",
    "Objective",
    "OrthogonalMoment",
    "OrthogonalPanelResult",
    "OrthogonalResult",
    "PLMMResult",
    "PeerIVResult",
    "Result",
    "TeamProductionResult",
    "TwoStageResult",
    "WaldTest",
    "__version__",
    "afd",
    "afd_population",
    "datasets",
    "iv",
    "lmm",
    "load",
    "mes",
    "orthogonal_gmm",
    "orthogonal_panel",
    "peer_iv",
    "plmm",
    "read",
    "simulate_mes",
    "team_production",
    "two_stage",
    "variance_decomposition",
]
