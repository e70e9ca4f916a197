"""A PyMC model as plain functions of its unknowns, each on its natural scale."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesdebias.bayes._graphs import building, double_constants
from bayesdebias.bayes._interpreter import ancestors
from bayesdebias.bayes._runtime import import_pymc, import_pytensor

_GRAPHS: "weakref.WeakKeyDictionary[Any, tuple[list[Any], ModelGraph]]" = (
    weakref.WeakKeyDictionary()
)


@dataclass(frozen=True)
class NormalFactor:
    """A normal distribution at its value, as independent standard normal residuals."""

    residuals: Any
    scale: Any  # the standard deviation that divides each


@dataclass(frozen=True)
class ModelGraph:
    """A private copy of a model's graph, in which observed variables stand at their data."""

    unknowns: Mapping[str, Any]  # an input for each free variable
    distributions: Mapping[str, Any]  # of each free or observed variable, given its parents
    observed: Mapping[str, Any]  # the data
    deterministics: Mapping[str, Any]
    potentials: Mapping[str, Any]
    _built: dict[Any, Any] = field(default_factory=dict)

    def variable(self, name: str) -> Any:
        """Give a named variable as a function of the unknowns."""
        return {**self.deterministics, **self.observed, **self.unknowns}[name]

    def behind(self, outputs: Sequence[Any]) -> list[str]:
        """List the unknowns on which some variables depend."""
        found = ancestors(outputs)
        return [name for name, variable in self.unknowns.items() if variable in found]

    def cut(self, at: Mapping[str, Any]) -> "ModelGraph":
        """Make these intermediate variables unknowns, which have no distribution."""

        def build() -> ModelGraph:
            inputs = {name: variable.type(name) for name, variable in at.items()}
            parts = [self.distributions, self.observed, self.deterministics, self.potentials]
            swaps = {at[name]: inputs[name] for name in at}
            return ModelGraph({**self.unknowns, **inputs}, *_replaced(parts, swaps))

        return self._once(("cut", *at.items()), build) if at else self

    def log_density(self, name: str) -> Any:
        """Give an observed variable's log-likelihood, not summed."""
        return self._once(
            ("density", name), lambda: _simplified(self._log_density(name, self.observed[name]))
        )

    def free_density(self, name: str) -> tuple[Any, Any]:
        """Give an input like an observed variable, and the log-likelihood of data put there."""

        def build() -> tuple[Any, Any]:
            value = self.observed[name].type()
            return value, _simplified(self._log_density(name, value))

        return self._once(("free", name), build)

    def typical_value(self, name: str) -> Any:
        """Give a value that is typical of an observed variable, such as its mean or mode."""
        support_point = import_pymc().distributions.distribution.support_point
        return self._once(("typical", name), lambda: support_point(self.distributions[name]))

    def score(self, observed: tuple[str, ...], unknowns: tuple[str, ...]) -> list[Any]:
        """Give the gradient of some observed variables' total log-likelihood."""

        def build() -> list[Any]:
            total = sum(self.log_density(name).sum() for name in observed)
            inputs = [self.unknowns[name] for name in unknowns]
            return import_pytensor().grad(total, inputs, disconnected_inputs="ignore")

        return self._once(("score", observed, unknowns), build)

    def normal_factor(self, name: str) -> NormalFactor | None:
        """Give a variable's residuals if it is normal, or might be: see `is_named_normal`."""
        return self._once(("normal", name), lambda: self._normal_factor(name))

    def family(self, name: str) -> str:
        """Name a variable's distribution as PyTensor does, such as ``"dirichlet"``."""
        op = self.distributions[name].owner.op if name in self.distributions else None
        return str(getattr(op, "name", "") or type(op).__name__) if op else ""

    def is_named_normal(self, name: str) -> bool:
        """Tell whether the residuals need no check against the log-likelihood."""
        return self.family(name) in ("normal", "lognormal", "multivariate_normal", "ZeroSumNormal")

    def _normal_factor(self, name: str) -> NormalFactor | None:
        pt, family = import_pytensor().tensor, self.family(name)
        if name not in self.distributions or not self.variable(name).dtype.startswith("float"):
            return None
        node, value = self.distributions[name].owner, self.variable(name)
        if family in ("normal", "lognormal"):
            mean, scale = node.op.dist_params(node)
            value = pt.log(value) if family == "lognormal" else value
            return NormalFactor((value - mean) / scale, scale)
        if family == "ZeroSumNormal":  # the constraint only fixes the level
            scale = node.op.dist_params(node)[0]
            return NormalFactor(value / scale, scale)
        if family == "multivariate_normal":
            mean, cov = node.op.dist_params(node)
            root = pt.linalg.cholesky(cov)
            residuals = (pt.linalg.inv(root) @ (value - mean)[..., None])[..., 0]
            return NormalFactor(residuals, pt.diagonal(root, axis1=-2, axis2=-1))
        return self._from_curvature(name) if _is_custom(node.op) else None

    def _from_curvature(self, name: str) -> NormalFactor | None:
        """Read a hand-written normal from its density's first two derivatives in the value."""
        pytensor, value = import_pytensor(), self.variable(name)
        free = value.type()
        try:
            slope = pytensor.grad(self._log_density(name, free).sum(), free)
            curvature = pytensor.grad(slope.sum(), free)
        except (NotImplementedError, TypeError, ValueError):
            return None
        slope, curvature = pytensor.graph.replace.clone_replace([slope, curvature], {free: value})
        scale = _simplified((-curvature) ** -0.5)
        return NormalFactor(-_simplified(slope) * scale, scale)

    def _log_density(self, name: str, value: Any) -> Any:
        with double_constants():
            return import_pymc().logp(self.distributions[name], value, warn_rvs=False)

    def _once(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._built:
            with building():
                self._built[key] = build()
        return self._built[key]


def model_graph(model: Any) -> ModelGraph:
    """Read a model, once while it lives and gains no variable. Its data stay shared with it."""
    variables = list(model.named_vars.values())
    known = _GRAPHS.get(model)
    if known is None or list(map(id, known[0])) != list(map(id, variables)):
        with building():
            known = _GRAPHS[model] = variables, _read(model)
    return known[1]


def _read(model: Any) -> ModelGraph:
    pytensor = import_pytensor()
    unknowns = {rv.name: _as_tensor(rv).type(rv.name) for rv in model.free_RVs}
    swaps = {rv: _like(unknowns[rv.name], rv) for rv in model.free_RVs}
    swaps |= {rv: _like(_as_tensor(model.rvs_to_values[rv]), rv) for rv in model.observed_RVs}
    # A distribution's own node must survive the swap, so a twin of it is what gets copied.
    twins = {rv.name: rv.owner.clone().outputs[rv.index] for rv in model.basic_RVs}
    parts = [
        twins,
        {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs},
        {variable.name: variable for variable in model.deterministics},
        {variable.name: variable for variable in model.potentials},
    ]
    parts = _replaced([{n: _as_tensor(v) for n, v in part.items()} for part in parts], swaps)
    if any(map(_has_dims, model.named_vars.values())):
        flat = [variable for part in parts for variable in part.values()]
        lowered = iter(pytensor.graph.rewrite_graph(flat, include=("lower_xtensor",)))
        parts = [{name: next(lowered) for name in part} for part in parts]
    return ModelGraph(unknowns, *parts)


def _replaced(parts: Sequence[Mapping[str, Any]], swaps: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """Copy several sets of variables as one graph, with some variables swapped for others."""
    flat = [variable for part in parts for variable in part.values()]
    copy = import_pytensor().graph.replace.clone_replace
    copies = iter(copy(flat, dict(swaps), rebuild_strict=False))
    return [{name: next(copies) for name in part} for part in parts]


def _simplified(variable: Any) -> Any:
    """Rewrite a copy into its stable form, such as log(1 + exp(x)) without overflow."""
    graph = import_pytensor().graph
    return graph.rewrite_graph(
        graph.replace.clone_replace(variable), include=("canonicalize", "stabilize")
    )


def _is_custom(op: Any) -> bool:
    """Recognise a CustomDist, and a distribution that ``pymc.dims`` has transposed."""
    return any(base.__name__.startswith(("Custom", "DimShuffle")) for base in type(op).__mro__)


def _has_dims(variable: Any) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def _as_tensor(variable: Any) -> Any:
    return variable.values if _has_dims(variable) else variable


def _like(tensor: Any, variable: Any) -> Any:
    """Dress a tensor so that it can stand in for a model's variable."""
    if not _has_dims(variable):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=variable.dims)
