"""Any first stage, brought to the rows of a second stage."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, WarningLog
from bayesdebias.bayes import Posterior, check_posterior, load_draws, open_posterior, variable_names
from bayesdebias.data import Sample, check_size
from bayesdebias.numerics import Dependence, Floats
from bayesdebias.twostage.correction.draws import Generated, Parametric, normal_noise
from bayesdebias.twostage.correction.stage import Overlap
from bayesdebias.twostage.first.doubtful_ids import question_ids
from bayesdebias.twostage.first.first_stage import FirstStage
from bayesdebias.twostage.first.match_draws import id_columns, match_draws
from bayesdebias.twostage.first.normal_fits import Normal
from bayesdebias.twostage.first.shared_observations import Table
from bayesdebias.twostage.first.shared_rows import Influence, Shared, share

INDEPENDENT = ", taken as independent of the second stage"
MAX_DRAW_CELLS = 500_000_000
_COPIED_BYTES = 200_000_000  # larger draws are kept in a result by reference


@dataclass(frozen=True)
class Bound:
    """A first stage on the second stage's rows."""

    generated: Generated
    description: str
    groups: dict[str, xr.Dataset]  # for ArviZ
    evidence: dict[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = None  # set if the draws might have been shrunk
    overlap: Overlap | None = None
    table: Table | None = None  # beside the posterior, to look for the model's observations in


@dataclass(frozen=True)
class Stored:
    """A first stage that is, or will be, a set of draws."""

    first: Any
    estimates: xr.Dataset | None
    frame: pd.DataFrame
    draws: int
    seed: int
    progress: bool
    variables: Any = None
    cluster = None

    @cached_property
    def names(self) -> list[str]:
        """What it offers; finding out does not sample a model."""
        return variable_names(self.first, self.variables, self.frame.columns)

    @cached_property
    def _posterior(self) -> Posterior:
        return open_posterior(
            self.first,
            seed=self.seed,
            draws=self.draws,
            progress=self.progress,
            variables=self.variables,
        )

    def needs(self, names: Sequence[str]) -> tuple[pd.DataFrame, list[Any]]:
        """Give the table, and the columns of it that a row needs to have a value."""
        draws = self._posterior.draws
        return self.frame, [dim for name in names for dim in id_columns(draws[name], self.frame)]

    def point(self, name: str, sample: Sample) -> Floats:
        """Give one variable's point estimates."""
        return self._match([name], sample, False).point[name]

    def bind(
        self, names: Sequence[str], sample: Sample, by_row: bool, under: Dependence, log: WarningLog
    ) -> Bound:
        """Check the draws, and match them to the rows."""
        posterior = self._posterior
        cells = sum(posterior.draws[name].size for name in names)
        remedy = "Thin the draws, or estimate one value per group and not per row."
        check_size("the number of first-stage values", cells, MAX_DRAW_CELLS, remedy)
        evidence = check_posterior(posterior, names, log)
        generated = self._match(names, sample, by_row)
        kept = posterior.draws if posterior.sampled_here else posterior.relevant(names)
        groups = {"posterior": kept.copy(deep=kept.nbytes < _COPIED_BYTES)}
        if posterior.diverging is not None:
            groups["sample_stats"] = posterior.diverging.copy().to_dataset(name="diverging")
        groups = {name: _without_attributes(group) for name, group in groups.items()}
        origin = "draws" if posterior.model is None else "draws of a PyMC model"
        origin += question_ids(posterior, names, self.frame, log)
        description = f"{generated.count:,} {origin}{INDEPENDENT}"
        unknown = posterior if self.estimates is None else None
        return Bound(
            generated, description, groups, evidence, unknown, table=Table(self.frame, sample.rows)
        )

    def _match(self, names: Sequence[str], sample: Sample, by_row: bool) -> Any:
        draws = self._posterior.draws
        return match_draws(draws, self.estimates, names, self.frame, sample.rows, by_row)


@dataclass(frozen=True)
class Simulated:
    """A first stage whose draws come from a normal distribution."""

    normal: Normal
    description: str
    frame: pd.DataFrame
    draws: int
    seed: int

    @cached_property
    def names(self) -> list[str]:
        """What it offers."""
        return self.normal.predictor.names(self.normal.mean, self.frame)

    @property
    def cluster(self) -> Any:
        """The first stage's clusters, if the second stage's table has them too."""
        name = self.normal.cluster
        return name if name is not None and name is not True and name in self.frame else None

    def needs(self, names: Sequence[str]) -> tuple[pd.DataFrame, list[Any]]:
        """Give the table, and the columns of it that a row needs to have a value."""
        return self.normal.predictor.needs(names, self.normal.mean, self.frame)

    def point(self, name: str, sample: Sample) -> Floats:
        """Give one variable's point estimates."""
        predict, _ = self.normal.predictor.bind([name], self.frame, sample, False)
        return predict(self.normal.mean[None])[name][0]

    def bind(
        self, names: Sequence[str], sample: Sample, by_row: bool, under: Dependence, log: WarningLog
    ) -> Bound:
        """Draw the parameters, allowing for the rows that the stages share."""
        normal, shared = self.normal, self._shared(sample, under, log)
        remedy = "Lower draws."
        check_size("draws times parameters", self.draws * len(normal.mean), MAX_DRAW_CELLS, remedy)
        cov = normal.cov if shared is None else shared.cov
        noise = normal_noise(cov, self.draws, self.seed)
        predict, linear = normal.predictor.bind(names, self.frame, sample, by_row)
        params = normal.mean + noise
        params = params if normal.to_user is None else params @ normal.to_user.T
        # One of each pair of opposite draws goes to each chain, so that a chain's are independent.
        chains = np.stack([params[::2], params[1::2]])
        coords = {"chain": [0, 1], "draw": np.arange(chains.shape[1]), "term": list(normal.labels)}
        bound = Bound(
            Parametric(predict, normal.mean, noise, linear),
            f"{self.description}{INDEPENDENT}",
            {"posterior": xr.Dataset({"params": (tuple(coords), chains)}, coords)},
            {"shared_rows": shared is not None},
        )
        if shared is None:
            return bound
        overlap = overlap_of(shared.influence, shared.own, cov, noise, under)
        return replace(
            bound, description=f"{self.description}; {shared.description}", overlap=overlap
        )

    def _shared(self, sample: Sample, under: Dependence, log: WarningLog) -> Shared | None:
        influence = self.normal.influence
        if influence is None:
            return None
        if isinstance(influence, Influence):
            shared = share(influence, self.frame, sample, under, log)
            if shared is not None and self.normal.cluster is not None and under.codes is None:
                log.warn(
                    "The first stage allows for dependence between rows that the second stage "
                    "shares, but the standard errors do not. Pass cluster or time."
                )
            return shared
        if len(influence) != len(self.frame):
            raise InputError(
                f"influence has {len(influence):,} rows, but the data have {len(self.frame):,}. "
                "Give it one row for each, with zeros where the first stage did not use a row."
            )
        rows = own = influence[sample.rows]
        if under.clusters is not None:
            own = pd.DataFrame(rows).groupby(under.clusters).transform("sum").to_numpy()
        return Shared(self.normal.cov, rows, own, "its covariance with the second stage included")


Source = Stored | Simulated


def open_source(
    first: Any,
    frame: pd.DataFrame,
    draws: int,
    seed: int,
    progress: bool,
    log: WarningLog,
    variables: Any = None,
) -> Source:
    """Wrap whatever the user passed as ``first``."""
    if not isinstance(first, FirstStage):
        return Stored(load_draws(first), None, frame, draws, seed, progress, variables)
    if variables is not None:
        raise InputError(
            "variables applies to a model or its draws. Leave it out for a FirstStage."
        )
    log.messages += first._warnings
    if first._normal is None:
        return Stored(first._draws, first._estimates, frame, draws, seed, progress)
    return Simulated(first._normal, first._description, frame, draws, seed)


def overlap_of(
    influence: Floats, own: Floats, cov: Floats, noise: Floats, dependence: Dependence
) -> Overlap:
    """Tie draws of the parameters' ``noise`` to their influence functions on the shared rows."""
    return Overlap(influence, own, noise @ _precision(cov), dependence)


def _without_attributes(group: xr.Dataset) -> xr.Dataset:
    """Drop a sampler's notes, which `xarray.Dataset.drop_attrs` would do by copying the draws."""
    bare = group.copy(deep=False)
    bare.attrs = {}
    for variable in bare.variables.values():
        variable.attrs = {}
    return bare


def _precision(cov: Floats) -> Floats:
    cov = np.diag(cov) if cov.ndim == 1 else cov
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    return np.linalg.pinv(cov / np.outer(sd, sd), rtol=1e-10, hermitian=True) / np.outer(sd, sd)
