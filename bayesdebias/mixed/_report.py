"""Labelled tables and sentences that both mixed models report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias.data import FEW_CLUSTERS
from bayesdebias.mixed.linear.design import MixedModel
from bayesdebias.numerics import Dependence, Floats, Ints

FLAT = (
    "The data do not determine every variance component: other values fit as well as those shown. "
    "Simplify the random terms."
)


def components(model: MixedModel, gamma: Floats, sigma2: float) -> pd.DataFrame:
    """List the variances and covariances, outermost level first; ``other`` is "" for a variance."""
    rows: list[tuple[str, str, str, float]] = []
    end = len(gamma)
    for level, factor in zip(model.structure.levels[::-1], model.factors[::-1], strict=True):
        span = slice(end - len(factor.terms), end)
        raw = factor.to_raw @ gamma[span, span] @ factor.to_raw.T
        end = span.start
        block = np.repeat(np.arange(len(level.blocks)), level.blocks)
        rows += [(factor.name, t, "", max(raw[i, i], 0.0)) for i, t in enumerate(factor.terms)]
        rows += [
            (factor.name, factor.terms[i], factor.terms[j], raw[i, j])
            for i, j in zip(*np.nonzero(np.triu(block[:, None] == block, 1)), strict=True)
        ]
    rows.append(("Residual", "", "", sigma2))
    return pd.DataFrame(rows, columns=["group", "term", "other", "value"])


def raw_effects(model: MixedModel, effects: Sequence[Floats]) -> list[Floats]:
    """Turn each level's prediction (q, k, G) into means and variances by term, (2, G, q)."""
    raw = [np.tensordot(f.to_raw, e, 1) for f, e in zip(model.factors, effects, strict=True)]
    return [np.array([r[:, 0].T, np.square(r[:, 1:]).sum(axis=1).T]) + 0.0 for r in raw]


def effect_tables(model: MixedModel, moments: Sequence[Floats]) -> dict[str, Any]:
    """Label the output of `raw_effects`, outermost level first."""
    means = {}
    spreads = {}
    for factor, (mean, variance) in zip(model.factors[::-1], moments[::-1], strict=True):
        means[factor.name] = pd.DataFrame(mean, factor.labels, list(factor.terms))
        spreads[factor.name] = pd.DataFrame(np.sqrt(variance), factor.labels, list(factor.terms))
    return {"random_effects": means, "random_effects_sd": spreads}


def row_table(model: MixedModel, data: Any, **columns: Floats) -> pd.DataFrame:
    """Put values per sorted row back in the user's order, under the user's index."""
    sample = model.sample
    position = np.full(len(sample.source), -1)
    position[sample.rows] = np.arange(sample.nobs)
    index = data.index if isinstance(data, pd.DataFrame) else sample.source.index
    if sample.n_dropped:
        index = index[position >= 0]
        position = position[position >= 0]
    table = {name: values[position] for name, values in columns.items()}
    return pd.DataFrame(table, index=index.copy(), copy=False)


def facts(model: MixedModel, time: Any, rho: float) -> dict[str, str]:
    """Describe the groups and the errors for the summary."""
    groups = ", ".join(f"{len(f.labels):,} of {f.name}" for f in model.factors[::-1])
    if model.lag is None:
        return {**model.coding, "Groups": groups}
    serial = f"AR(1) in {time}, correlation {rho:.4f} at a distance of {model.lag:.4g}"
    return {**model.coding, "Groups": groups, "Errors": serial}


def structure_diagnostics(model: MixedModel, rho: float) -> dict[str, Any]:
    """Count the groups, and give the errors' autocorrelation, for the diagnostics."""
    counts = {"n_groups": {factor.name: len(factor.labels) for factor in model.factors[::-1]}}
    return counts if model.lag is None else counts | {"rho": rho, "rho_distance": model.lag}


def error_kind(cluster: Any, clusters: Ints | None, small_sample: bool) -> str:
    """Name the kind of standard error; ``clusters`` is None for the model's own."""
    if clusters is None:
        return "model-based" + ", with Satterthwaite's degrees of freedom" * small_sample
    kind = Dependence.clustered(clusters, cluster).description
    return kind + ", CR2 with Bell-McCaffrey degrees of freedom" * small_sample


def singular_factors(model: MixedModel, singular: Sequence[bool]) -> list[str]:
    """Name the groupings that have a block on the boundary."""
    owners = [
        f.name for f, v in zip(model.factors, model.structure.levels, strict=True) for _ in v.blocks
    ]
    return list(dict.fromkeys(name for name, s in zip(owners, singular, strict=True) if s))


def normal_intervals_note(model: MixedModel, small_sample: bool) -> list[str]:
    """Caution about normal intervals where the groups are few."""
    count = model.structure.top.count
    if small_sample or count >= FEW_CLUSTERS:
        return []
    return [
        f"Intervals are normal. With {count} groups they are too narrow for terms that vary "
        "mainly between groups, or that have a random slope."
    ]
