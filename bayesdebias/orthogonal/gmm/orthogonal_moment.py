"""The orthogonalized moment function itself, and a measurement of its order."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, WarningLog, some
from bayesdebias.data import check_integer, public
from bayesdebias.numerics import Floats, group_sums, stream
from bayesdebias.orthogonal.gmm.function_checks import check_functions
from bayesdebias.orthogonal.gmm.preliminary import named_columns, resolve
from bayesdebias.orthogonal.gmm.rows import UnitRows, make_units, read_rows
from bayesdebias.orthogonal.splits.crossfit import MAX_ORDER
from bayesdebias.orthogonal.theorem.models import (
    Block,
    DiscreteModel,
    GaussianModel,
    check_function,
    check_model,
    starting_values,
)
from bayesdebias.orthogonal.theorem.moments import (
    UserMoments,
    expand_model,
    naming_units,
    scores,
    spaced,
)
from bayesdebias.orthogonal.theorem.orthogonalize import Expansion

_CHECKED_UNITS = 4
# In standard errors of a unit's own estimate of its effects. The last one measures rounding error.
_DISTANCES = 2.0 ** -np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 7, 35])


class OrthogonalMoment:
    """A moment function made Neyman-orthogonal to a chosen order: u*_q of Theorem 1.

    Call it for its values, or use `check_order` to see that it is as orthogonal as it should be.

    Parameters
    ----------
    model : GaussianModel or DiscreteModel
        The distribution of a unit's outcomes.
    order : int
        The order q; 0 leaves the function as it is.
    target : callable, optional
        ``target(theta, eta, x)``, as in `orthogonal_gmm`.
    moments : callable, optional
        ``moments(theta, eta, x, y)``, as in `orthogonal_gmm`. With neither this nor ``target``,
        the function is the score for the model's parameters.
    """

    @public
    def __init__(
        self,
        model: GaussianModel | DiscreteModel,
        order: int = 2,
        *,
        target: Callable[..., Any] | None = None,
        moments: Callable[..., Any] | None = None,
    ) -> None:
        check_model(model)
        self._model = model
        self._order = check_integer("order", order, 0, MAX_ORDER)
        self._function = None
        if target is not None and moments is not None:
            raise InputError("Give a target or moments, not both.")
        if target is not None:
            self._function = UserMoments(check_function("target", target), average=True)
        elif moments is not None:
            self._function = UserMoments(check_function("moments", moments), average=False)
        elif not model._start:
            raise InputError("The model has no parameters, so no score. Give a target or moments.")

    @public
    def __call__(
        self, data: Any, theta: Mapping[str, float], *, eta: Any, unit: Any = None, time: Any = None
    ) -> pd.DataFrame:
        """Evaluate u*_q.

        Parameters
        ----------
        data : DataFrame
            One or more rows per unit.
        theta : dict or Series
            The value of each parameter, with any that only the moments use.
        eta : Series, DataFrame, str, dict or posterior
            The effects, in any form that `orthogonal_gmm` takes as estimates.
        unit, time : str, optional
            As in `orthogonal_gmm`.

        Returns
        -------
        pandas.DataFrame
            A row per unit, and a column per parameter, target or moment.
        """
        units, blocks, theta = self._read(data, theta, eta, unit, time)
        parts = []
        with naming_units(units.ids.labels):
            for block in blocks:
                at = self._expand(block, theta)
                names, evaluate = self._evaluator(at)
                parts.append(evaluate(at))
        values = np.vstack(parts)[np.argsort(np.concatenate([block.units for block in blocks]))]
        if not np.isfinite(values).all():
            raise InputError(
                "The function or a derivative of it is not finite for "
                f"{some(units.ids.labels[~np.isfinite(values).all(axis=1)])}. Check its domain."
            )
        table = pd.DataFrame(values, index=units.ids.labels, columns=names)
        return table if units.named else table.iloc[np.argsort(units.sample.rows)]

    @public
    def check_order(
        self,
        data: Any,
        theta: Mapping[str, float],
        *,
        eta: Any,
        unit: Any = None,
        time: Any = None,
        seed: int = 0,
    ) -> pd.Series:
        """Measure how fast the bias of u*_q falls with the error in the effects.

        For a few units, ``eta`` is taken as true and the mean of u*_q at ``eta`` + d is integrated
        over the outcomes. The bias should fall like |d|^(q+1), or faster.

        Parameters
        ----------
        data, theta, eta, unit, time
            As for calling the function. The outcomes' values are not used.
        seed : int
            Fixes the directions of the errors d.

        Returns
        -------
        pandas.Series
            For each component, the slope of log bias against log |d|: close to q + 1, or more,
            and infinite where the bias is below rounding error at every distance.

        Raises
        ------
        InputError
            If even the shortest units have too many outcomes to integrate over.
        """
        units, blocks, theta = self._read(data, theta, eta, unit, time)
        with naming_units(units.ids.labels):
            block = spaced(blocks[0], _CHECKED_UNITS)  # the shortest units
            truth = self._expand(block, theta)
            names, evaluate = self._evaluator(truth)
            first = expand_model(self._model, block, theta, 1)
            information = first.effect_information()
            direction = stream(seed).standard_normal(block.eta.shape)
            direction /= np.linalg.norm(direction, axis=1, keepdims=True) * np.sqrt(information.T)

            def mean(distance: float, level: int) -> Floats:
                """Integrate u* and |u*|, as (2, n, k)."""
                total: Any = 0.0
                for members, weights, y in truth.outcomes(level, vary=False):
                    moved = block.eta[members] + distance * direction[members]
                    at = replace(block.take(members), y=y, eta=moved)
                    terms = weights.T * evaluate(expand_model(self._model, at, theta, self._order))
                    total += group_sums(np.hstack([terms, np.abs(terms)]), members, len(direction))
                return np.array(np.hsplit(total, 2))

            level = self._level(truth)
            base, size = mean(0.0, level)
            ahead, behind = (
                np.array([mean(sign * d, level)[0] - base for d in _DISTANCES]) for sign in (1, -1)
            )
        # Taken apart, the odd and even powers of d each lack the term that would bend the slope.
        parts = np.linalg.norm([ahead - behind, ahead + behind], axis=2)
        floors = np.maximum(1e-14 * np.linalg.norm(size, axis=0), 100 * parts[:, -1])
        slopes = [
            np.min([_slope(parts[i, :-1, j], floors[i, j]) for i in range(2)])
            for j in range(len(names))
        ]
        return pd.Series(slopes, index=names, name="slope")

    def _read(
        self, data: Any, theta: Any, eta: Any, unit: Any, time: Any
    ) -> tuple[UnitRows, list[Block], dict[str, float]]:
        log = WarningLog()
        model = self._model
        theta = starting_values("theta", theta)
        for name in model._start.keys() - theta.keys():
            raise InputError(f"theta has no value for {name!r}. Give one for each parameter.")
        sample = read_rows(model, data, unit, time, {"eta": named_columns(eta)}, log)
        units = make_units(model, sample, unit, time, data)
        effects = resolve(eta, units, 0, log)
        blocks = units.blocks(np.arange(sample.nobs), effects, self._order)
        with np.errstate(all="ignore"):
            functions = [] if self._function is None else [self._function]
            check_functions(units, blocks, theta, functions, self._order)
        return units, blocks, theta

    def _expand(self, block: Block, theta: Mapping[str, float]) -> Expansion:
        at = expand_model(self._model, block, theta, self._order)
        if fault := at.fault():
            raise InputError(f"At these values of theta and eta, {fault}. Check the model.")
        return at

    def _evaluator(self, at: Expansion) -> tuple[list[str], Callable[[Expansion], Floats]]:
        if self._function is None:
            return list(self._model._start), scores
        function = self._function.prepared(at)
        return list(function.names), function.evaluate

    def _level(self, truth: Expansion) -> int:
        """Choose the rule for normal outcomes, in which u*_q is a polynomial unless u is not."""
        if isinstance(self._model, DiscreteModel):
            return 0
        stretched = getattr(truth, "stretch", None) is not None
        level = max(self._order * (2 if stretched else 1), 2) // 2
        own = None if self._function is None else self._function.prepared(truth).level
        return level if own is None else max(level, own + 2)


def _slope(bias: Floats, floor: float) -> float:
    """Use the two smallest distances at which the bias stands clear of rounding error."""
    clear = np.flatnonzero(np.isfinite(bias) & (bias > floor))
    if len(clear) < 2:
        return np.inf if np.isfinite(bias).any() else np.nan
    far, near = clear[-2:]
    return float(np.log(bias[far] / bias[near]) / np.log(_DISTANCES[far] / _DISTANCES[near]))
