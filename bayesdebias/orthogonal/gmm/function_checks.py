"""Trials of a user's functions, for faults that would otherwise give wrong numbers quietly."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias.numerics import Floats
from bayesdebias.orthogonal.gmm.rows import UnitRows
from bayesdebias.orthogonal.theorem.models import Block
from bayesdebias.orthogonal.theorem.moments import TRIAL_UNITS, UserMoments, expand_model, spaced


def check_functions(
    units: UnitRows,
    blocks: list[Block],
    theta: Mapping[str, float],
    functions: Sequence[UserMoments],
    order: int,
) -> None:
    """Refuse functions that mix units, or rely on an order of the rows that was not given."""

    def evaluate(block: Block) -> Floats:
        at = expand_model(units.model, block, theta, min(order, 1))
        parts = [at.score()[0], at.likelihood_ratio().T]
        for function in functions:
            parts += list(function.series(at, "eta", block, block.y))
        return np.hstack(parts)

    block = _trial(blocks)
    together = evaluate(block)
    if _differ(together, np.vstack([evaluate(block.take([i])) for i in range(len(block.units))])):
        raise InputError(
            "A function gives a unit different values alone and among others. Each unit must "
            "depend on its own data only: sum over rows with axis=1, keepdims=True, and compute "
            "anything that pools units as a column beforehand."
        )
    rolled = np.roll(np.arange(block.rows.shape[1]), 1)
    if not units.ordered and _differ(together, evaluate(block.columns(rolled))):
        raise InputError(
            "A function depends on the order of a unit's rows, which the table does not fix. "
            "Name the time column."
        )


def check_separable(
    units: UnitRows, blocks: list[Block], theta: Mapping[str, float], target: UserMoments | None
) -> None:
    """Refuse to split a unit's rows if the model or target for one row looks at the others."""

    def evaluate(block: Block) -> Floats:
        at = expand_model(units.model, block, theta, 1)
        parts = [at.score()[0], at.likelihood_ratio()[1:].T]
        if target is not None:
            parts.append(target.series(at, None, block, block.y)[0] * block.rows.shape[1])
        return np.hstack(parts)

    block = _trial(blocks)
    by_row = sum(evaluate(block.columns(np.array([t]))) for t in range(block.rows.shape[1]))
    if _differ(evaluate(block), np.asarray(by_row)):
        raise InputError(
            "The model or target for a row depends on its position or on the unit's other rows, so "
            "the rows cannot be split into folds. Compute what it needs, such as a unit mean, as a "
            "column."
        )


def _trial(blocks: list[Block]) -> Block:
    return spaced(max(blocks, key=lambda block: block.rows.size), TRIAL_UNITS)


def _differ(one: Floats, other: Floats) -> bool:
    return bool((np.abs(one - other) > 1e-6 * np.abs(one).max(axis=0) + 1e-9).any())
