"""Files, formulas, panels, networks and folds: labelled input in, checked arrays out."""

from bayesdebias.data._absorbed import (
    Bars,
    absorbed_columns,
    effects_of,
    rows_in_company,
    split_bars,
    weighted_rows,
)
from bayesdebias.data._columns import independent_columns
from bayesdebias.data._combined import id_column
from bayesdebias.data._dependence import check_dependence, dependence_of
from bayesdebias.data._effect_groups import effect_groups
from bayesdebias.data._folds import assign_folds
from bayesdebias.data._frame import as_frame, as_numbers, check_finite, column, is_missing, plain
from bayesdebias.data._labels import Ids, encode_ids, match_labels
from bayesdebias.data._options import (
    check_choice,
    check_flag,
    check_integer,
    check_level,
    check_size,
    combined,
    public,
)
from bayesdebias.data._outcomes import linear
from bayesdebias.data._panel import Panel, encode_panel
from bayesdebias.data._peer_design import PeerDesign, peer_design
from bayesdebias.data._perfect_fit import refuse_perfect_fit
from bayesdebias.data._sample import (
    FEW_CLUSTERS,
    Sample,
    check_cluster_count,
    per_unit,
    select_rows,
)
from bayesdebias.data._separation import (
    check_binary_separation,
    check_count_separation,
    check_panel_separation,
    separated_rows,
    separated_units,
)
from bayesdebias.data.files.reader import existing_file, read, read_draws
from bayesdebias.data.formulas.checks import formula_types
from bayesdebias.data.formulas.contextual import contextual_columns
from bayesdebias.data.formulas.contrasts import Contrast, contrasts
from bayesdebias.data.formulas.matrix import Matrix
from bayesdebias.data.formulas.terms import parse
from bayesdebias.data.formulas.text import mask_nested, split_formula, split_tilde
from bayesdebias.data.formulas.variables import Variables, resolve_context, variables
from bayesdebias.data.networks.weights import read_network

__all__ = [
    "FEW_CLUSTERS",
    "Bars",
    "Contrast",
    "Ids",
    "Matrix",
    "Panel",
    "PeerDesign",
    "Sample",
    "Variables",
    "absorbed_columns",
    "as_frame",
    "as_numbers",
    "assign_folds",
    "check_binary_separation",
    "check_choice",
    "check_cluster_count",
    "check_count_separation",
    "check_dependence",
    "check_finite",
    "check_flag",
    "check_integer",
    "check_level",
    "check_panel_separation",
    "check_size",
    "column",
    "combined",
    "contextual_columns",
    "contrasts",
    "dependence_of",
    "effect_groups",
    "effects_of",
    "encode_ids",
    "encode_panel",
    "existing_file",
    "formula_types",
    "id_column",
    "independent_columns",
    "is_missing",
    "linear",
    "mask_nested",
    "match_labels",
    "parse",
    "peer_design",
    "per_unit",
    "plain",
    "public",
    "read",
    "read_draws",
    "read_network",
    "refuse_perfect_fit",
    "resolve_context",
    "rows_in_company",
    "select_rows",
    "separated_rows",
    "separated_units",
    "split_bars",
    "split_formula",
    "split_tilde",
    "variables",
    "weighted_rows",
]
