"""The estimates under other orders and other priors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesdebias._errors import ConvergenceError, IdentificationError, InputError, WarningLog, some
from bayesdebias.differencing.model.design import Design
from bayesdebias.differencing.model.prior import Law, normal_law, read_law
from bayesdebias.differencing.moments.correction import Scheme
from bayesdebias.differencing.solve.estimate import Estimate, Problem, covariance, estimate
from bayesdebias.differencing.solve.identification import check_exact_moments
from bayesdebias.numerics import Floats, progress_bar

# Below order 10 the bias swings through zero, and a chance crossing would look like the best.
AUTO_ORDERS = (10, 20, 50, 100, 200, 500, 1000)
PATH_ORDERS = (0, 1, 2, 5, *AUTO_ORDERS)


def solve_orders(
    problem: Problem, fit: Estimate, schemes: Sequence[Scheme], advance: Callable[[], None]
) -> list[Estimate | None]:
    """Solve each of the ascending schemes, working outwards from the fit; None where it fails."""
    found: dict[Scheme, Estimate | None] = {fit.scheme: fit}
    lower = [scheme for scheme in schemes if scheme.strength < fit.scheme.strength]
    for side in (lower[::-1], [scheme for scheme in schemes if scheme not in lower]):
        near = fit
        for scheme in side:
            if scheme not in found:
                found[scheme] = _attempt(problem, scheme, near, near)
            near = found[scheme] or near
            advance()
    return [found[scheme] for scheme in schemes]


def estimated_errors(design: Design, path: Sequence[Estimate]) -> Floats:
    """Estimate the mean squared errors (orders, terms) along an ascending path.

    An order's squared bias is its largest squared distance from a higher order, less the part of
    that distance which is sampling noise.
    """
    errors = []
    for at, low in enumerate(path):
        squared = np.zeros(len(design.terms))
        for high in path[at + 1 :]:
            gap = (low.root.x - high.root.x) / design.scales
            noise = np.diag(covariance(design, low.influence - high.influence))
            squared = np.maximum(squared, gap**2 - noise)
        errors.append(squared + np.diag(covariance(design, low.influence)))
    return np.array(errors)


def best_order(design: Design, path: Sequence[Estimate]) -> Estimate:
    """Pick the order with the least mean squared error, each term relative to its own least."""
    errors = estimated_errors(design, path)
    return path[int((errors / errors.min(axis=0)).sum(axis=1).argmin())]


def order_table(
    problem: Problem, fit: Estimate, schemes: Sequence[Scheme], progress: bool
) -> pd.DataFrame:
    """Tabulate the estimates by order."""
    design = problem.design
    if schemes[-1].exact:
        table = design.outcome.family.valid_table(fit.root.x)
        check_exact_moments(problem.layout.blocks, table, design.rows.lags, problem.law)
    with progress_bar("Orders", len(schemes), progress) as advance:
        found = solve_orders(problem, fit, schemes, advance)
    table = _stack(design, "order", [scheme.order for scheme in schemes], found)
    solved = np.repeat([e is not None for e in found], len(design.terms))
    errors = estimated_errors(design, [e for e in found if e is not None])
    table["rmse"] = np.nan
    table.loc[solved, "rmse"] = np.sqrt(errors).ravel()
    return table


def prior_table(problem: Problem, fit: Estimate, priors: Any, progress: bool) -> pd.DataFrame:
    """Tabulate the estimates by prior, beginning with the fit's own."""
    design = problem.design
    laws = _nearby_laws(problem.law) if priors is None else _read_laws(priors, design)
    found: list[Estimate | None] = [fit]
    with progress_bar("Priors", len(laws), progress) as advance:
        for _, law in laws:
            found.append(_attempt(problem.under(law), fit.scheme, fit, None))
            advance()
    table = _stack(design, "prior", ["as fitted", *(label for label, _ in laws)], found)
    own = table.iloc[np.arange(len(table)) % len(design.terms)].reset_index()
    return table.assign(shift=(table["estimate"] - own["estimate"]) / own["std_error"])


def _attempt(
    problem: Problem, scheme: Scheme, start: Estimate, near: Estimate | None
) -> Estimate | None:
    try:
        return estimate(problem, scheme, [start.root.x], near=near)
    except (ConvergenceError, IdentificationError):
        return None


def _nearby_laws(law: Law) -> list[tuple[str, Law]]:
    low, middle, high = law.quantile(special.ndtr([-1, 0, 1]))
    sd = float(f"{(high - low) / 2:.2g}") or 1.0
    mean = round(middle / sd, 1) * sd + 0.0
    moves = [(mean, sd / 2), (mean, 2 * sd), (mean - sd / 2, sd), (mean + sd / 2, sd)]
    return [(law.description, law) for law in (normal_law(*move) for move in moves)]


def _read_laws(priors: Any, design: Design) -> list[tuple[str, Law]]:
    if isinstance(priors, Mapping):
        return [(str(k), read_law(v, "a prior", design.unit_means)) for k, v in priors.items()]
    if not isinstance(priors, list | tuple):
        raise InputError("priors must be a list of priors, or a dict from labels to priors.")
    laws = [read_law(prior, "a prior", design.unit_means) for prior in priors]
    return [(law.description, law) for law in laws]


def _stack(
    design: Design, column: str, labels: Sequence[Any], found: Sequence[Estimate | None]
) -> pd.DataFrame:
    count = len(design.terms)
    values = np.full((2, len(found), count), np.nan)
    for at, one in enumerate(found):
        if one is not None:
            variances = np.diag(covariance(design, one.influence))
            values[:, at] = one.root.x / design.scales, np.sqrt(variances)
    failed = [label for label, one in zip(labels, found, strict=True) if one is None]
    if failed:
        WarningLog().warn(
            f"The moments have no root for {column} {some(failed)}: those rows are NaN."
        )
    point, error = values.reshape(2, -1)
    margin = special.ndtri(0.975) * error
    return pd.DataFrame(
        {
            column: np.repeat(labels, count),
            "term": np.tile(design.terms, len(found)),
            "estimate": point,
            "std_error": error,
            "lower": point - margin,
            "upper": point + margin,
        }
    )
