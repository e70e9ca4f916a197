"""From `peer_iv`'s formula, table and network to its regressors and instruments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bayesdebias._errors import IdentificationError, SilentLog, WarningLog
from bayesdebias.data import (
    contextual_columns,
    dependence_of,
    independent_columns,
    linear,
    peer_design,
    read_network,
    select_rows,
    split_formula,
)
from bayesdebias.numerics import Effects, Floats, Ints, demean, within_groups
from bayesdebias.results import About
from bayesdebias.twostage.instruments.estimator.network_bias import propagate
from bayesdebias.twostage.instruments.estimator.projection import Projection, Span
from bayesdebias.twostage.instruments.read import check_counts, check_instruments
from bayesdebias.twostage.instruments.report import IVModel, IVOptions


@dataclass(frozen=True)
class PeerModel:
    """Equation (10) of the paper, with a choice of instruments for the peers' outcome Gy."""

    network: sparse.csr_array  # G
    groups: Ints | None
    y: Floats
    controls: Floats  # [X, GX]
    peer_means: Floats  # GX, for every column that varies
    excluded: Floats  # those of them that are not regressors
    instruments: str  # "many", "classical", "optimal", or "itself" for least squares
    depth: int
    name: str  # of Gy
    n_isolates: int

    def project(self, y: Floats, span: Span | None = None) -> Projection:
        """Run the first stage within groups; a ``span`` is reused unless it depends on y."""
        targets = np.column_stack([self.network @ y, y])
        if span is None or self.instruments == "optimal":
            span = self._span(self._candidates(y))
        return Projection.of(span, self._within(targets))

    def _candidates(self, y: Floats) -> Floats:
        if self.instruments == "itself":
            return (self.network @ y)[:, None]
        if self.instruments == "optimal":
            return self._optimal(y)[:, None]
        powers = [self.network @ self.peer_means]
        for _ in range(self.depth if self.instruments == "many" else 0):
            powers.append(self.network @ powers[-1])
        return np.hstack([self.excluded, *powers])

    def _optimal(self, y: Floats) -> Floats:
        """Estimate the mean of the peers' outcome given the regressors, equation (11)."""
        classical = replace(self, instruments="classical").project(y)
        *slopes, alpha = classical.params(classical.two_sls)
        systematic = self.controls @ slopes
        if self.groups is not None:
            rest = y - alpha * (self.network @ y) - systematic
            systematic = systematic + rest - demean(rest, self.groups)
        return propagate(self.network, alpha, systematic)

    def _span(self, candidates: Floats) -> Span:
        """Keep the candidates that add something."""
        everything = np.hstack([self.controls, candidates])
        count = self.controls.shape[1]
        unnamed = [""] * everything.shape[1]
        keep = independent_columns(everything, unnamed, SilentLog(), self.groups)[count:]
        if not keep.any():
            raise IdentificationError(
                "Powers of the network add nothing to the regressors, so the peer effect is not "
                "identified. It needs a regressor that varies, and friends of friends who are "
                "not friends."
            )
        effects = None if self.groups is None else Effects.of([self.groups])
        check_counts(len(everything), count, int(keep.sum()), [self.name], effects)
        return Span.of(self._within(self.controls), self._within(candidates[:, keep]), effects)

    def _within(self, values: Floats) -> Floats:
        return values if self.groups is None else within_groups(values, self.groups)


def read_peers(
    formula: str,
    data: Any,
    network: Any,
    columns: Mapping[str, Any],
    contextual: Any,
    instruments: str,
    depth: int,
    options: IVOptions,
    log: WarningLog,
) -> tuple[PeerModel, IVModel]:
    """Match the network to the rows, build the columns, and run the first stage.

    ``columns`` holds the options ``node``, ``group`` and ``cluster``.
    """
    node, group = columns["node"], columns["group"]
    left, right = split_formula(formula)
    sample = select_rows(data, log, formulas=[left, right], columns=columns)
    sample = sample if node is None else sample.sorted(node)
    links = read_network(network, sample, log, node=node, group=group)
    dependence = dependence_of(sample, log, columns["cluster"], small_sample=options.inverted)
    groups = None if group is None else sample.ids(group).codes
    outcome = sample.outcome(left)
    y, facts = linear(outcome)

    count = sample.width(right) * (depth + 3) + (group is None)
    check_instruments(sample.nobs, count, 1, "Lower depth, or use fewer terms.")
    own = sample.matrix(right, intercept=group is None)
    varying = np.array([term != "1" for term in own.terms], dtype=bool)
    shown = contextual_columns(own, contextual)
    design = peer_design(own, shown, links.weights, groups, log)
    peer_means = links.weights @ own.values
    peers = PeerModel(
        links.weights,
        groups,
        y,
        design.values,
        peer_means[:, varying],
        peer_means[:, varying & ~shown],
        instruments,
        depth,
        f"peer_{outcome.name}",
        links.n_isolates,
    )
    facts |= {
        "Network": f"{links.weights.nnz:,} links; {links.n_isolates:,} isolates name nobody",
        "Group effects": "none" if groups is None else f"{groups.max() + 1:,} in {group!r}",
    }
    about = About(
        f"Peer effects with {instruments} instruments",
        dependence.description,
        str(outcome.name),
        formula,
        sample.n_dropped,
        facts,
        absorbed=[] if group is None else [str(group)],
    )
    names = [*design.names, peers.name]
    peer_effect_first = np.roll(np.arange(len(names)), 1)
    return peers, IVModel(peers.project(y), dependence, names, peer_effect_first, about, options)
