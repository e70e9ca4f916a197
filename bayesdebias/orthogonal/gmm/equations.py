"""The estimating equations (3.3) and (3.4) of a user's model, for one split."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdebias._errors import ConvergenceError, IdentificationError, InputError, some
from bayesdebias.numerics import Dependence, Floats, jacobian
from bayesdebias.orthogonal.gmm.fisher_scoring import information_scale, maximize
from bayesdebias.orthogonal.gmm.function_checks import check_functions
from bayesdebias.orthogonal.gmm.rows import UnitRows
from bayesdebias.orthogonal.gmm.second_step import gmm_step
from bayesdebias.orthogonal.splits.solve import SplitSolution, climb, ladder, resume
from bayesdebias.orthogonal.theorem.models import Block, DiscreteModel
from bayesdebias.orthogonal.theorem.moments import UserMoments, expand_model, naming_units, scores
from bayesdebias.orthogonal.theorem.orthogonalize import Expansion, SingularBasisError

# Independent estimates give squared scores of at least the information. With this many units,
# chance cannot bring them below this share of it.
_UNITS_TO_JUDGE = 100
_TOO_GOOD = 0.5
_NOTHING_LEFT = 1e-7  # of a score's size, after orthogonalization: rounding
_INVOLVED = 1e-3  # share of a direction's largest entry above which a parameter is named


@dataclass(frozen=True)
class Estimands:
    """What is estimated. The parameters are θ, then those of ``start``, then the averages."""

    start: dict[str, float]
    moments: UserMoments | None
    target: UserMoments | None
    weight_matrix: Floats | None

    @property
    def replaces_scores(self) -> bool:
        """Whether the moments, having no parameters of their own, are for θ."""
        return self.moments is not None and not self.start


class SplitEquations:
    """The scored rows of every fold, each with the preliminary estimates from the other folds."""

    def __init__(
        self, units: UnitRows, blocks: list[Block], problem: Estimands, clusters: Dependence
    ) -> None:
        self.units = units
        self.blocks = blocks
        self.problem = problem
        self.clusters = clusters
        self.names = [*units.model._start, *problem.start]
        self.k = len(units.model._start)
        self.start = np.array([*units.model._start.values(), *problem.start.values()])
        self._combine = np.empty(0)  # from moments to their parameters; set by solving
        self.scored = np.zeros(units.ids.count)
        for block in blocks:
            self.scored[block.units] += block.rows.shape[1]

    def moments(self, params: Floats, order: int) -> Floats:
        """Evaluate each parameter's own moment; spare moments are combined as in the estimator."""
        problem = self.problem
        inner = params[: len(self.names)]
        with naming_units(self.units.ids.labels):
            parts = [] if problem.replaces_scores else [self._scores(inner, order)[0]]
            if problem.moments is not None:
                own = self._moments(self._prepared(inner, order), inner, order)
                parts.append(own @ self._combine.T)
            if problem.target is not None:
                parts.append(self._averages(inner, order) - params[len(inner) :])
        return np.hstack(parts)

    def solve(self, order: int, pilot: SplitSolution | None) -> SplitSolution:
        """Estimate θ, then the moments' parameters, then the averages."""
        problem = self.problem
        with naming_units(self.units.ids.labels):
            if problem.replaces_scores:
                start = self._plug_in(self.start)
                root = self._gmm(start, np.empty((len(self.scored), 0)), order)
            else:
                root = self._theta(order, pilot)
                if problem.moments is not None:
                    first = root
                    root = self._gmm(
                        np.append(root.params, self.start[self.k :]), root.influence, order
                    )
                    root = replace(root, slope=first.slope, step=max(root.step, first.step))
            return root if problem.target is None else self._with_averages(root, order)

    def check(self, order: int) -> None:
        """Refuse starting values or functions that cannot work, before any search."""
        with naming_units(self.units.ids.labels):
            for block in self.blocks:
                at = self._at(block, self.start, 0)
                impossible = "an observed outcome is impossible"
                fault = at.fault() or (None if np.isfinite(at.log_likelihood()) else impossible)
                if fault is None and not np.isfinite(at.score()[0]).all():
                    fault = "a derivative in the parameters is not finite"
                if fault:
                    raise InputError(
                        f"At the starting values and preliminary estimates, {fault}. Check the "
                        "model's functions, or start from other values."
                    )
            functions = [f for f in (self.problem.moments, self.problem.target) if f is not None]
            check_functions(self.units, self.blocks, self._named(self.start), functions, order)

    def named(self, function: UserMoments | None) -> UserMoments | None:
        """Learn what a function of the user's returns."""
        with np.errstate(all="ignore"):
            return function and function.prepared(self._at(self.blocks[0], self.start, 0))

    def fits_too_well(self, params: Floats) -> bool:
        """Detect effects estimated from the scored outcomes, by their small scores.

        With independent estimates, the squared score of an effect is on average at least its
        information. At a unit's own maximum-likelihood estimate it is zero.
        """
        ratios = []
        with np.errstate(all="ignore"):
            for block in self.blocks:
                at = self._at(block, params[: len(self.names)], 1)
                information = at.effect_information()
                ratios.append(np.array([at.likelihood_ratio()[1:] ** 2, information]))
            squares, expected = np.nansum(np.concatenate(ratios, axis=2), axis=2)
        return len(self.scored) >= _UNITS_TO_JUDGE and bool((squares < _TOO_GOOD * expected).all())

    def _named(self, params: Floats) -> dict[str, float]:
        return dict(zip(self.names, np.append(params, self.start[len(params) :]), strict=True))

    def _at(self, block: Block, params: Floats, order: int) -> Expansion:
        return expand_model(self.units.model, block, self._named(params), order)

    def _by_unit(
        self, params: Floats, order: int, width: int, evaluate: Callable[[Expansion], Floats]
    ) -> Floats:
        """Add up each unit's folds; parameters outside the model give NaN."""
        total = np.zeros((len(self.scored), width))
        for block in self.blocks:
            at = self._at(block, params, order)
            if at.fault():
                return total + np.nan
            total[block.units] += evaluate(at)
        return total

    def _scores(self, params: Floats, order: int) -> tuple[Floats, Floats]:
        information = np.zeros((self.k, self.k))

        def evaluate(at: Expansion) -> Floats:
            information[:] += at.information()
            return scores(at)

        if self.k == 0:
            return np.empty((len(self.scored), 0)), information
        return self._by_unit(params, order, self.k, evaluate), information

    def _moments(self, moments: UserMoments, params: Floats, order: int) -> Floats:
        return self._by_unit(params, order, len(moments.names), moments.evaluate)

    def _averages(self, params: Floats, order: int) -> Floats:
        target: Any = self.problem.target
        sums = self._by_unit(
            params,
            order,
            len(target.names),
            lambda at: target.evaluate(at) * at.block.rows.shape[1],
        )
        return sums / self.scored[:, None]

    def _prepared(self, params: Floats, order: int) -> UserMoments:
        """Choose an integration rule that suits every length of unit."""
        moments: Any = self.problem.moments
        lengths = {block.rows.shape[1]: block for block in self.blocks[::-1]}
        trials = [moments.prepared(self._at(block, params, order)) for block in lengths.values()]
        return max(trials, key=lambda trial: -1 if trial.level is None else trial.level)

    def _plug_in(self, theta: Floats) -> Floats:
        def value(at: Floats) -> float:
            expansions = (self._at(block, at, 0) for block in self.blocks)
            return sum(-np.inf if e.fault() else e.log_likelihood() for e in expansions)

        finite = isinstance(self.units.model, DiscreteModel)
        return maximize(value, lambda at: self._scores(at, 0), theta, self.names, finite)

    def _theta(self, order: int, pilot: SplitSolution | None) -> SplitSolution:
        if self.k == 0:
            return SplitSolution(np.empty(0), np.empty((len(self.scored), 0)), np.empty(0), 0, 0.0)
        centre = self._plug_in(self.start[: self.k] if pilot is None else pilot.params[: self.k])
        plain, information = self._scores(centre, 0)
        # Uncorrelated coordinates, in each of which one unit's information is one.
        scale = information_scale(information)
        root = np.linalg.cholesky(information * np.outer(scale, scale) / len(plain))
        axes = scale[:, None] * np.linalg.inv(root).T
        if order:
            self._check_left(centre, order, axes, plain)

        def rung(q: int) -> Callable[[Floats], Floats]:
            def contributions(x: Floats) -> Floats:
                try:
                    scores, information = self._scores(centre + axes @ x, q)
                    # Divided by the information, a score does not fade as a variance grows.
                    return np.linalg.solve(axes.T @ information @ axes, (scores @ axes).T).T
                except (SingularBasisError, np.linalg.LinAlgError):
                    return np.full(plain.shape, np.nan)

            return contributions

        found = None
        if pilot is not None:
            start = np.linalg.solve(axes, pilot.params[: self.k] - centre)
            found = resume(rung(order), start, pilot.slope, len(plain))
        found = found or climb(
            [rung(q) for q in ladder(order)[order > 0 :]], np.zeros(self.k), len(plain)
        )
        return replace(
            found, params=centre + axes @ found.params, influence=found.influence @ axes.T
        )

    def _check_left(self, theta: Floats, order: int, axes: Floats, plain: Floats) -> None:
        """Refuse a score of which orthogonalization leaves nothing."""
        scores = self._scores(theta, order)[0]
        if not np.isfinite(scores).all():
            raise ConvergenceError("A derivative in the effects is not finite.")
        _, sizes, directions = np.linalg.svd(scores @ axes, full_matrices=False)
        if sizes[-1] < _NOTHING_LEFT * np.linalg.norm(plain @ axes):
            loads = np.abs(axes @ directions[-1]) * np.linalg.norm(plain, axis=0)
            names = some(self.names[j] for j in np.flatnonzero(loads > _INVOLVED * loads.max()))
            raise IdentificationError(
                f"At order {order} nothing is left of the score for {names}: in the scored rows, "
                "the effects can mimic it. Score more rows per unit, or remove the parameter if "
                "its covariate is constant within units."
            )

    def _gmm(self, start: Floats, known: Floats, order: int) -> SplitSolution:
        moments = self._prepared(start, order)

        def evaluate(params: Floats) -> Floats:
            return self._moments(moments, params, order)

        root, self._combine = gmm_step(
            evaluate, start, known, self.clusters, self.problem.weight_matrix, self.names
        )
        return root

    def _with_averages(self, root: SplitSolution, order: int) -> SplitSolution:
        """Append the averages, with the error in the parameters carried through G_θ."""
        values = self._averages(root.params, order)
        influence = (values - values.mean(axis=0)) / len(values)
        if len(root.params):
            steps = 1e-3 * np.linalg.norm(root.influence, axis=0)
            slope = jacobian(lambda at: self._averages(at, order).mean(axis=0), root.params, steps)
            influence += root.influence @ slope.T
        if not np.isfinite(influence).all():
            raise ConvergenceError("The target or a derivative of it is not finite.")
        params = np.append(root.params, values.mean(axis=0))
        return replace(root, params=params, influence=np.hstack([root.influence, influence]))
