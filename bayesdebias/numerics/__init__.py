"""Root finding, variances and the seeded parallel map."""

from bayesdebias.numerics._compile import compiled
from bayesdebias.numerics._cr2 import LeverageSandwich, cr2
from bayesdebias.numerics._crossing import Crossing
from bayesdebias.numerics._dependence import Dependence, cross_codes, with_variances
from bayesdebias.numerics._derivatives import jacobian
from bayesdebias.numerics._effects import Effects, in_company, indicators, is_nested
from bayesdebias.numerics._gmm import (
    GmmFit,
    efficient_root,
    iterated_gmm,
    j_test,
    local_axes,
    minimize_norm,
    weight_root,
)
from bayesdebias.numerics._groups import (
    Groups,
    demean,
    group_sums,
    rows_by_group_size,
    within_groups,
)
from bayesdebias.numerics._least_squares import COVARIANCES, inflate, leverage, orthonormal
from bayesdebias.numerics._linalg import (
    ceil_div,
    column_scales,
    covariance_root,
    invert,
    positive_part,
    pseudo_root,
    safe_scale,
    symmetric,
)
from bayesdebias.numerics._mixing import draw_nodes, reshaped_posteriors
from bayesdebias.numerics._parallel import parallel_map, single_thread, stream
from bayesdebias.numerics._progress import progress_bar, status
from bayesdebias.numerics._roots import Root, find_root
from bayesdebias.numerics._satterthwaite import satterthwaite, summed_dof
from bayesdebias.numerics._shocks import SharedShocks
from bayesdebias.numerics._system import CENTRAL_STEP, System
from bayesdebias.numerics._types import Bools, Floats, Ints
from bayesdebias.numerics._variance import hac_meat, meat, sandwich
from bayesdebias.numerics._warnings import caught_warnings

__all__ = [
    "CENTRAL_STEP",
    "COVARIANCES",
    "Bools",
    "Crossing",
    "Dependence",
    "Effects",
    "Floats",
    "GmmFit",
    "Groups",
    "Ints",
    "LeverageSandwich",
    "Root",
    "SharedShocks",
    "System",
    "caught_warnings",
    "ceil_div",
    "column_scales",
    "compiled",
    "covariance_root",
    "cr2",
    "cross_codes",
    "demean",
    "draw_nodes",
    "efficient_root",
    "find_root",
    "group_sums",
    "hac_meat",
    "in_company",
    "indicators",
    "inflate",
    "invert",
    "is_nested",
    "iterated_gmm",
    "j_test",
    "jacobian",
    "leverage",
    "local_axes",
    "meat",
    "minimize_norm",
    "orthonormal",
    "parallel_map",
    "positive_part",
    "progress_bar",
    "pseudo_root",
    "reshaped_posteriors",
    "rows_by_group_size",
    "safe_scale",
    "sandwich",
    "satterthwaite",
    "single_thread",
    "status",
    "stream",
    "summed_dof",
    "symmetric",
    "weight_root",
    "with_variances",
    "within_groups",
]
