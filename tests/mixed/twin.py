"""Naive twins: dense matrices, a general-purpose optimiser, and no code of the package."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from sklearn.base import clone


def covariance(gammas, sigma2, terms, serial=None):
    """Var(y) for ``terms``, a list of (Z, group labels); ``serial`` is the errors' correlation."""
    n = len(terms[0][1])
    total = sigma2 * (np.eye(n) if serial is None else serial)
    for gamma, (z, groups) in zip(gammas, terms, strict=True):
        total = total + z @ np.atleast_2d(gamma) @ z.T * (groups[:, None] == groups)
    return total


def ar1(rho, time, groups):
    return rho ** np.abs(time[:, None] - time) * (groups[:, None] == groups)


def gls(y, x, v, reml=False):
    """β, its covariance and the log-likelihood, for a known Var(y)."""
    lower = np.linalg.cholesky(v)
    white_x, white_y = (linalg.solve_triangular(lower, a, lower=True) for a in (x, y))
    information = white_x.T @ white_x
    beta = np.linalg.solve(information, white_x.T @ white_y)
    deviance = 2 * np.log(lower.diagonal()).sum() + np.sum((white_y - white_x @ beta) ** 2)
    deviance += (len(y) - reml * len(beta)) * np.log(2 * np.pi)
    deviance += reml * np.linalg.slogdet(information)[1]
    return beta, np.linalg.inv(information), -deviance / 2


def fit_lmm(y, x, terms, reml=False, time=None, scales=(0.7,)):
    """Maximise the dense likelihood from each of ``scales``; AR(1) runs within the first term."""
    sizes = [z.shape[1] for z, _ in terms]

    def unpack(theta):
        gammas, at = [], 2
        for q in sizes:
            lower = np.zeros((q, q))
            lower[np.tril_indices(q)] = theta[at : (at := at + q * (q + 1) // 2)]
            gammas.append(lower @ lower.T)
        rho = np.tanh(theta[1])
        if time is not None and (time % 1).any():
            rho = abs(rho)
        serial = None if time is None else ar1(rho, time, terms[0][1])
        v = covariance(gammas, np.exp(theta[0]), terms, serial)
        return {"gammas": gammas, "sigma2": np.exp(theta[0]), "rho": rho, "v": v}

    def deviance(theta):
        return -2 * gls(y, x, unpack(theta)["v"], reml)[2]

    identity = np.concatenate([np.eye(q)[np.tril_indices(q)] for q in sizes])
    runs = [
        optimize.minimize(deviance, [0, 0.3, *(scale * identity)], method="BFGS", jac="3-point")
        for scale in scales
    ]
    fit = unpack(min(runs, key=lambda run: run.fun).x)
    return fit | dict(zip(("beta", "cov", "loglik"), gls(y, x, fit["v"], reml), strict=True))


def fit_plmm(data, regressors, adjust, terms, learners, splits, cluster=None, time=None):
    """Algorithm 1 as dmlalg 1.0.2 runs it. ``terms`` lists (columns of Z, grouping column)."""
    w, betas, covs = pd.get_dummies(data[adjust]).to_numpy(dtype=float), [], []
    data = data.assign(one=1.0)
    for folds in splits:
        fits = []
        for k in np.unique(folds):
            test = np.asarray(folds == k)
            left = {
                name: data[name][test].to_numpy()
                - clone(learners[name]).fit(w[~test], data[name][~test]).predict(w[test])
                for name in ["y", *regressors]
            }
            y, x, part = left["y"], np.column_stack([left[r] for r in regressors]), data[test]
            design = [(part[z].to_numpy(dtype=float), part[g].to_numpy()) for z, g in terms]
            clock = None if time is None else part[time].to_numpy()
            fits.append(fit_lmm(y, x, design, time=clock) | {"x": x, "y": y, "part": part})
        beta = np.mean([fit["beta"] for fit in fits], axis=0)
        cov = sum(fit["cov"] for fit in fits) / len(fits) ** 2
        if cluster is not None:
            shares = np.vstack([influence(f, beta, f["part"][cluster].to_numpy()) for f in fits])
            cov = shares.T @ shares / len(fits) ** 2 * len(shares) / (len(shares) - 1)
        betas.append(beta)
        covs.append(cov)
    beta = np.median(betas, axis=0)
    widened = [cov + np.outer(b - beta, b - beta) for b, cov in zip(betas, covs, strict=True)]
    return beta, np.median(widened, axis=0)


def influence(fit, beta, clusters):
    """Each cluster's X'V⁻¹(y - Xβ), times the covariance of β."""
    scores = fit["x"] * np.linalg.solve(fit["v"], fit["y"] - fit["x"] @ beta)[:, None]
    return np.array([scores[clusters == c].sum(axis=0) for c in np.unique(clusters)]) @ fit["cov"]
