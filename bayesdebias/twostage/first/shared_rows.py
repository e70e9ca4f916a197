"""A first stage's influence functions, and the rows that it shares with a second stage."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, SilentLog, WarningLog
from bayesdebias.data import (
    Sample,
    dependence_of,
    encode_ids,
    id_column,
    match_labels,
    plain,
    select_rows,
)
from bayesdebias.numerics import Dependence, Floats, Ints, group_sums, inflate, meat


@dataclass(frozen=True)
class Influence:
    """Each row's part in the first stage's error."""

    frame: pd.DataFrame  # the rows that it used, with all their columns
    key: Sequence[Any]  # the columns that it used
    parts: Sequence[Floats]  # (n, p) for each equation: its orthonormal basis, or the influence
    residuals: Floats | None = None  # (n, equations), for least squares
    power: float = 0.0  # of the correction for leverage

    def rows(self, clusters: Ints | None, leave_out: bool = False) -> Floats:
        """Give the influence (n, p), whose outer product estimates the covariance."""
        if self.residuals is None:
            return np.hstack(list(self.parts))
        power = self.power * (2 if leave_out else 1)
        pairs = zip(self.parts, self.residuals.T, strict=True)
        return np.hstack([q * inflate(e[:, None], q, clusters, power) for q, e in pairs])

    def cov(self, dependence: Dependence) -> Floats:
        """Estimate the covariance of the parameters."""
        cov, clusters = dependence.variance(self.rows(dependence.clusters)), dependence.clusters
        if clusters is not None and self.power:  # the leverage already makes up for few clusters
            cov = cov * clusters.max() / (clusters.max() + 1)
        return cov

    def vanishes_under(self, dependence: Dependence) -> bool:
        """Tell whether parameters belong to single clusters, where their influence sums to zero."""
        rows = self.rows(None)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
        plain_cov = meat(rows)
        relative = np.linalg.pinv(plain_cov, hermitian=True) @ dependence.variance(rows)
        return bool(np.trace(relative) < 0.3 * np.linalg.matrix_rank(plain_cov, hermitian=True))


@dataclass(frozen=True)
class Shared:
    """A first stage's covariance and influence, on the rows and terms of the second stage."""

    cov: Floats
    influence: Floats  # (n, p)
    own: Floats  # (n, p)
    description: str


def share(
    influence: Influence,
    frame: pd.DataFrame,
    sample: Sample,
    dependence: Dependence,
    log: WarningLog,
) -> Shared | None:
    """Align the influence with ``sample``, or return None if the stages have nothing in common."""
    second = frame.iloc[sample.rows].reset_index(drop=True)
    twin, weight = _twins(influence, second)
    if not weight.any():
        _warn_of_near_twins(influence, second, log)
        return None
    theirs = _dependence_in(influence, dependence, log)
    rows, own = (influence.rows(theirs.clusters, leave_out) for leave_out in (False, True))
    if theirs.clusters is None or dependence.clusters is None:
        rows, own = (values[twin] * weight[:, None] for values in (rows, own))
    else:
        labels = encode_ids(plain(id_column(influence.frame, theirs.column, "cluster"))).labels
        at = match_labels(sample.frame[theirs.column], labels, "The first stage's clusters")
        rows, own = (group_sums(v, theirs.clusters)[at] * (at >= 0)[:, None] for v in (rows, own))
        rows = rows / np.bincount(dependence.clusters)[dependence.clusters][:, None]
    text = f"{round(weight.sum()):,} rows shared, and their covariance included"
    return Shared(influence.cov(theirs), rows, own, text)


def _dependence_in(influence: Influence, dependence: Dependence, log: WarningLog) -> Dependence:
    """Apply the second stage's clusters or periods to the first stage's rows."""
    column = dependence.column
    if dependence.codes is None:
        return dependence
    sample = None
    with suppress(InputError):
        sample = select_rows(influence.frame, SilentLog(), columns={"cluster": column})
    if sample is None or sample.n_dropped:
        log.warn(
            f"The first stage shares rows with the second but lacks {column!r} on some or all of "
            "its own, so it treats them as independent. Fit it on data that have that column."
        )
        return Dependence()
    options = (column,) if dependence.bandwidth is None else (None, column, dependence.bandwidth)
    theirs = dependence_of(sample, SilentLog(), *options)
    return Dependence() if influence.vanishes_under(theirs) else theirs


def _twins(influence: Influence, second: pd.DataFrame) -> tuple[Ints, Floats]:
    """Find a first-stage row with the same values as each row, and the chance that it is that row.

    Rows are recognised by content, since neither their order nor their index can be trusted.
    """
    first, nothing = influence.frame, np.zeros(len(second), dtype=int)
    if not all(name in second.columns for name in influence.key):
        return nothing, nothing
    codes = np.zeros(len(first) + len(second), dtype=np.int64)
    for name in influence.key:
        codes = _refine(codes, first[name], second[name])
    if not _distinct(codes[: len(first)]):
        # Discrete values recur in separate samples too, so let any id-like column decide.
        unique = first.columns[~first.columns.duplicated(keep=False)]
        common = [c for c in unique if (second.columns == c).sum() == 1]
        finer = [_refine(codes, first[c], second[c]) for c in common if _distinct(first[c])]
        codes = max(finer, key=lambda c: _match(c, len(first))[1].sum(), default=codes)
    twin, weight = _match(codes, len(first))
    # Rounded measurements coincide now and then.
    enough = weight.sum() >= 0.1 * min(len(first), len(second))
    return twin, weight * enough


def _warn_of_near_twins(influence: Influence, second: pd.DataFrame, log: WarningLog) -> None:
    """Speak up if a column's distinct values recur although whole rows do not."""
    first = influence.frame
    if not all(name in second.columns for name in influence.key):
        return
    for name in (name for name in influence.key if _distinct(first[name])):
        codes = _refine(np.zeros(len(first) + len(second), dtype=int), first[name], second[name])
        if _match(codes, len(first))[1].sum() > 0.5 * min(len(first), len(second)):
            log.warn(
                f"The stages have the same values of {name!r} but not of the first stage's other "
                "columns, so they are taken as independent. If they share rows, leave those "
                "columns unchanged between the stages."
            )
            return


def _match(codes: Ints, n_first: int) -> tuple[Ints, Floats]:
    size = codes.max() + 1
    first, second = (np.bincount(part, minlength=size) for part in np.split(codes, [n_first]))
    position = np.zeros(size, dtype=int)
    position[codes[:n_first]] = np.arange(n_first)
    mine = codes[n_first:]
    return position[mine], np.minimum(first[mine] / second[mine], 1.0)


def _refine(codes: Ints, first: pd.Series, second: pd.Series) -> Ints:
    parts = [_comparable(values) for values in (first, second)]
    more, labels = pd.factorize(np.concatenate(parts), use_na_sentinel=False)
    return pd.factorize(codes * len(labels) + more)[0]


def _comparable(values: pd.Series) -> Floats:
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.astype(str).to_numpy(dtype=object)


def _distinct(values: Any) -> bool:
    return len(pd.unique(_comparable(pd.Series(values)))) >= 0.9 * len(values)
