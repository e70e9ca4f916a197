"""Unbiased estimates of any number of entries, with normal noise of a known covariance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bayesdebias.numerics import Bools, Dependence, Floats, Ints, safe_scale, stream
from bayesdebias.twostage.correction.draws import Sampled, Values

Root: TypeAlias = sparse.sparray | LinearOperator

_BLOCK = 32  # columns sent through a root at once, which bounds the memory for its sources
_STAND_IN = np.array([-1.0, 1.0, 1.0, -1.0])  # standard errors; enough draws to trace a formula


@dataclass(frozen=True)
class Sensitivity:
    """What one standard deviation of a first-stage parameter does to all the estimates.

    An intercept or a noise scale is uncertain, but is not measurement error: it widens the
    intervals and is left out of the correction.
    """

    change: Values  # by entry, for each variable that it moves
    log_variance: float = 0.0  # the change in the log of the noise variance


@dataclass(frozen=True, kw_only=True)
class Estimated(Sampled):
    """Estimates whose noise is ``root @ z``, for independent sources z of unit variance.

    The root's rows are the variables' entries in turn. Its draws only stand in for the noise until
    `drawn` or `probes` makes them.
    """

    variance: Values  # by entry, as the model has it; infinite where the data leave an entry open
    root: Root
    seed: int
    own: Values = field(default_factory=dict)  # how far each shared row moved its own entry
    sensitivities: Sequence[Sensitivity] = ()

    @classmethod
    def like(
        cls,
        sampled: Sampled,
        *,
        centre: Values,
        variance: Values,
        root: Root | None = None,
        own: Values | None = None,
        sensitivities: Sequence[Sensitivity] = (),
        seed: int = 0,
    ) -> "Estimated":
        """Take the entries that ``sampled`` uses, from arrays over the whole variables.

        The rows of ``root`` follow the order of ``centre``. Without it, entries are independent.
        """

        def used(whole: Values) -> Values:
            return {n: whole[n][v.entries] for n, v in sampled.variables.items() if n in whole}

        centres, variances = used(centre), used(variance)
        sd = {name: np.sqrt(np.where(np.isfinite(v), v, 0.0)) for name, v in variances.items()}
        if root is None:
            root = sparse.diags_array(np.concatenate(list(sd.values())))
        else:
            starts = dict(zip(centre, np.cumsum([0, *map(len, centre.values())]), strict=False))
            rows = [starts[name] + v.entries for name, v in sampled.variables.items()]
            root = _take_rows(root, np.concatenate(rows))
        variables = {
            name: replace(
                v, centre=centres[name], draws=centres[name] + np.outer(_STAND_IN, sd[name])
            )
            for name, v in sampled.variables.items()
        }
        return cls(
            variables,
            np.arange(len(_STAND_IN)),
            variance=variances,
            root=_simplified(root, np.concatenate(list(centres.values()))),
            seed=seed,
            own=dict(own or {}),
            sensitivities=[replace(one, change=used(one.change)) for one in sensitivities],
        )

    @cached_property
    def open(self) -> dict[str, Bools]:
        """The entries that the data do not determine."""
        return {name: np.isinf(variance) for name, variance in self.variance.items()}

    def drawn(self, count: int) -> "Estimated":
        """Make normal draws with the estimates as their mean, and if known the right variance."""
        rng = stream(self.seed, 4)
        noise = self._noise(count, lambda which: rng.standard_normal((len(which), self.n_sources)))
        noise -= noise.mean(axis=0)
        if sparse.issparse(self.root):
            sd = np.sqrt(np.einsum("sj,sj->j", noise, noise) / count)
            noise *= np.sqrt(self.root.power(2).sum(axis=1)) / safe_scale(sd)
        else:
            noise *= np.sqrt(count / (count - 1))
        return self.with_noise(noise)

    def probes(self, count: int, key: int = 0) -> "Estimated":
        """Make draws from sources of ±1, whose mean square is the covariance with least error.

        ``count`` is a power of two. The signs are rows of a Hadamard matrix, so the mean square is
        exact if there are no more sources than that. Different keys give independent draws.
        """
        rng = stream(self.seed, 5, key)
        signs = rng.choice([-1.0, 1.0], self.n_sources)
        patterns = linalg.hadamard(count, dtype=float)[rng.permutation(count)]
        columns = np.arange(self.n_sources) % count
        return self.with_noise(self._noise(count, lambda s: patterns[s][:, columns] * signs))

    def with_noise(self, noise: Floats) -> "Estimated":
        """Take the estimates plus ``noise`` (S, entries) as the draws; it is overwritten."""
        variables = {}
        for (name, v), part in zip(self.variables.items(), self.split(noise), strict=True):
            part += v.centre
            variables[name] = replace(v, draws=part)
        return replace(self, variables=variables, order=np.arange(len(noise)))

    def split(self, stacked: Floats) -> list[Floats]:
        """Part the last axis of an array over all entries into the variables."""
        ends = np.cumsum([len(v.centre) for v in self.variables.values()])
        return np.split(stacked, ends[:-1], axis=-1)

    @property
    def n_sources(self) -> int:
        """The number of independent sources of noise."""
        return int(self.root.shape[1])

    def stays_within(self, dependence: Dependence) -> bool:
        """Tell whether any rows that share a source of noise are ones that may be dependent."""
        if not sparse.issparse(self.root):
            return False
        rows = np.arange(len(next(iter(self.variables.values())).index))
        ways = dependence.ways or [rows if dependence.codes is None else dependence.codes]
        return any(self._one_cluster_each(codes) for codes in ways)

    def _one_cluster_each(self, codes: Ints) -> bool:
        homes = []
        for v in self.variables.values():
            home = np.empty(len(v.centre), dtype=codes.dtype)
            home[v.index] = codes
            if (home[v.index] != codes).any():
                return False
            homes.append(home)
        entries, sources = self.root.nonzero()
        clusters = np.concatenate(homes)[entries]
        home = np.empty(self.n_sources, dtype=codes.dtype)
        home[sources] = clusters
        return bool((home[sources] == clusters).all())

    def _noise(self, count: int, sources: Callable[[Ints], Floats]) -> Floats:
        noise = np.empty((count, self.root.shape[0]))
        for start in range(0, count, _BLOCK):
            which = np.arange(start, min(start + _BLOCK, count))
            noise[which] = (self.root @ sources(which).T).T
        return noise


def shifted(sampled: Sampled, change: Mapping[str, Floats]) -> Sampled:
    """Move some variables' estimates, and their draws with them, by an amount for each entry."""
    variables = dict(sampled.variables)
    for name, by in change.items():
        v = variables[name]
        variables[name] = replace(v, centre=v.centre + by, draws=v.draws + by)
    return replace(sampled, variables=variables)


def _take_rows(root: Root, rows: Ints) -> Root:
    if sparse.issparse(root):
        return sparse.csr_array(root)[rows]
    picks = sparse.eye_array(root.shape[0], format="csr")[rows]
    return aslinearoperator(picks) @ aslinearoperator(root)


def _simplified(root: Root, centre: Floats) -> Root:
    """Give independent entries one source each, in an order that labels cannot change."""
    if not sparse.issparse(root):
        return root
    root = sparse.csc_array(root)
    root.eliminate_zeros()
    touched = np.diff(root.indptr)
    if touched.max(initial=0) > 1:
        return sparse.csr_array(root[:, touched > 0])
    sd = np.sqrt(root.power(2).sum(axis=1))
    ranks = np.argsort(np.lexsort((sd, centre)))
    return sparse.csr_array((sd, ranks, np.arange(len(sd) + 1)), shape=(len(sd), len(sd)))
