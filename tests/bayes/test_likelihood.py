"""Reading a model's graph: every way of writing one likelihood gives the same numbers."""

import numpy as np
import pytest
import xarray as xr
from scipy import sparse, stats

import bayesdebias as bd
from bayesdebias.bayes import NotLinear, Posterior, Unreadable, read_likelihood
from bayesdebias.bayes._interpreter import evaluate
from bayesdebias.bayes._jacobian import sparse_jacobian
from bayesdebias.bayes._posterior import shape_size
from bayesdebias.bayes._runtime import import_pymc, import_pytensor, quiet

pm, pytensor = import_pymc(), import_pytensor()
pt = pytensor.tensor
RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(12), 3)
Y = RNG.normal(size=36)
A = RNG.normal(size=(4, 4))


def posterior_of(model, **more):
    """Arbitrary positive draws of every variable, which is all that reading needs."""
    shapes = {"tau": (), "mu": (), "u": (12,), "z": (12,)}
    draws = {
        name: (("chain", "draw", "g")[: 2 + len(shape)], RNG.uniform(0.5, 1.5, (2, 20, *shape)))
        for name, shape in shapes.items()
        if name in model.named_vars
    }
    return Posterior(xr.Dataset(draws, {"g": range(12)}), model, **more)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 2 - x[[0, 0, 2]] / A[0] + x.sum(axis=0),
        lambda x: (x - x.mean()).T.reshape((2, 6)),
        lambda x: x @ A + (A[:3, :3] @ x)[::-1],
        lambda x: pt.dot(A, x[0]) + pt.dot(x[1], A),
        lambda x: pt.stack([x, 2 * x]) @ A,
        lambda x: pt.concatenate([[0.0], x[0], pt.stack([x[1, 1], x[2, 2]])]),
        lambda x: pt.set_subtensor(pt.ones((5, 4))[[4, 1, 2]], x),
        lambda x: pt.inc_subtensor(x[[0, 0]], x[1:]),
        lambda x: pt.cumsum(x, axis=1) * x.shape[0] + pt.zeros_like(x),
        lambda x: pt.where(A[0] > 0, x, -1.0),
        lambda x: pt.einsum("ij,jk->ik", x, A),
        lambda x: pt.repeat(x, 2, axis=0) + pt.tile(x, (2, 1)),
        lambda x: pytensor.sparse.structured_dot(sparse.csr_matrix(A), x.T),
    ],
)
def test_the_sparse_jacobian_is_the_change_per_unit(function):
    with quiet():
        import pytensor.sparse  # noqa: F401
    x, point = pt.matrix(), RNG.normal(size=(3, 4))
    output = function(x)
    (base,) = evaluate([output], {x: point})
    steps = [evaluate([output], {x: point + e.reshape(3, 4)})[0] - base for e in np.eye(12)]
    (found,) = sparse_jacobian([output], [x], {x: point})
    np.testing.assert_allclose(found.toarray(), np.reshape(steps, (12, -1)).T, atol=1e-10)


@pytest.mark.parametrize(
    "function", [pt.exp, lambda x: x * x[0], lambda x: 1 / x, lambda x: x @ x.T, pt.sort, pt.max]
)
def test_a_nonlinear_graph_is_recognised(function):
    x = pt.matrix()
    with pytest.raises(NotLinear):
        sparse_jacobian([function(x)], [x], {x: RNG.normal(size=(3, 4))})


def centred():
    return pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("tau"), dims="g")


def non_centred():
    z = pm.Normal("z", dims="g")
    return pm.Deterministic("u", pm.HalfNormal("tau") * (z - z.mean()).cumsum(), dims="g")


def by_hand(value, mean):
    return -((value - mean) ** 2) / (2 * 0.5**2)


def normal(mean, size):
    return pm.Normal.dist(mean, 0.5, size=size)


@pytest.mark.parametrize("prior", [centred, non_centred])
@pytest.mark.parametrize(
    "likelihood",
    [
        lambda mean: pm.Normal("y", mean, 0.5, observed=Y),
        lambda mean: pm.Normal("y", mean, tau=4, observed=pm.Data("seen", Y)),
        lambda mean: pm.LogNormal("y", mean, 0.5, observed=np.exp(Y)),
        lambda mean: pm.MvNormal(
            "y", mean.reshape((12, 3)), np.eye(3) / 4, observed=Y.reshape(12, 3)
        ),
        lambda mean: pm.CustomDist("y", mean, logp=by_hand, observed=Y),
        lambda mean: pm.CustomDist("y", mean, dist=normal, observed=Y),
    ],
)
def test_every_normal_likelihood_gives_the_same_regression(prior, likelihood):
    with pm.Model(coords={"g": range(12)}) as model:
        likelihood(prior()[GROUP])
    read = read_likelihood(posterior_of(model), ["u"])
    assert (read.effects, read.others) == (("u",), ())
    assert read.is_normal("y")
    assert read.states_scale("y")
    np.testing.assert_allclose(read.design("y", ["u"]).toarray(), 2 * np.eye(12)[GROUP], 1e-6)
    residuals = 2 * (Y - read.point["u"][GROUP])
    np.testing.assert_allclose(read.residuals("y", {})[0], residuals, atol=1e-6)


def test_a_model_with_named_dimensions():
    with quiet():
        import pymc.dims as pmd
    with pm.Model(coords={"g": range(12), "k": range(3)}) as model:
        u = pmd.Deterministic("u", pmd.HalfNormal("tau") * pmd.Normal("z", dims=("g",)))
        seen = pmd.as_xtensor(Y.reshape(12, 3).T, dims=("k", "g"))
        pmd.Normal("y", u, 0.5, observed=seen, dims=("k", "g"))
    assert shape_size(u) == 12  # which is checked before sampling
    read = read_likelihood(posterior_of(model), ["u"])
    assert read.is_normal("y")
    design = read.design("y", read.effects).toarray()
    np.testing.assert_allclose(design.T @ design, 12 * np.eye(12), 1e-6)


def test_other_likelihoods_are_evaluated_but_not_called_normal():
    counts = np.arange(36) % 4
    with pm.Model(coords={"g": range(12)}) as model:
        u = centred()
        pm.Poisson("n", pm.math.exp(u[GROUP]), observed=counts)
        pm.CustomDist("t", u[GROUP], logp=lambda v, m: -pt.log1p((v - m) ** 2), observed=Y)
    read = read_likelihood(posterior_of(model), ["u"])
    assert not any(map(read.is_normal, read.observed))
    rates = np.exp(np.linspace(-1, 1, 12))
    at = {"u": np.log(rates)}
    np.testing.assert_allclose(read.terms(at)[0], stats.poisson.logpmf(counts, rates[GROUP]), 1e-6)
    gaps = Y - at["u"][GROUP]
    score = np.bincount(GROUP, counts - rates[GROUP] + 2 * gaps / (1 + gaps**2))
    np.testing.assert_allclose(read.score(at, ["u"]), score, 1e-6)


def test_reordered_draws_are_put_back_in_the_models_order():
    with pm.Model(coords={"g": range(12)}) as model:
        pm.Normal("y", centred()[GROUP], observed=Y)
    posterior = posterior_of(model)
    some = posterior.draws.sel(g=[7, 2, 5])
    read = read_likelihood(Posterior(some, model), ["u"])
    np.testing.assert_allclose(read.generated({"u": np.arange(12.0)})["u"], [7, 2, 5])
    np.testing.assert_allclose(read.point["u"][[7, 2, 5]], some["u"].mean(["chain", "draw"]))


def test_a_potential_on_the_effects_has_no_known_role():
    with pm.Model(coords={"g": range(12)}) as model:
        u = centred()
        pm.Normal("y", u[GROUP], observed=Y)
        pm.Potential("extra", -(u**2).sum())
    with pytest.raises(Unreadable, match="potential 'extra'"):
        read_likelihood(posterior_of(model), ["u"])


def test_changed_data_are_refused_only_if_the_likelihood_uses_them():
    with pm.Model(coords={"g": range(12)}) as model:
        u = pm.Normal("u", pm.Data("w", np.ones(12)), dims="g")
        pm.Normal("y", u[GROUP] + pm.Data("x", np.ones(36)), observed=Y)
    stored = xr.Dataset({"w": ("g", np.ones(12)), "x": ("row", np.ones(36))})
    posterior = posterior_of(model, constant_data=stored)
    pm.set_data({"w": np.zeros(5)}, model=model)
    assert read_likelihood(posterior, ["u"]).effects == ("u",)
    pm.set_data({"x": np.zeros(36)}, model=model)
    with pytest.raises(bd.InputError, match="'x' is not what was sampled"):
        read_likelihood(posterior, ["u"])
    pm.set_data({"x": np.zeros(7)}, model=model)
    with pytest.raises(bd.InputError, match="set_data"):
        read_likelihood(posterior_of(model), ["u"])
