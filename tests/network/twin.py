"""The four estimators with dense matrices, group by group, as the paper writes them."""

import functools

import numpy as np
import pandas as pd
from scipy import linalg, optimize


def dense_groups(data, w, m, regressors, normalize=True, group="group"):
    """List (y, Z, W, M) by group; ``m`` is None for no τ, and no group means an intercept."""
    blocks = []
    for _, rows in data.groupby(data[group] if group else np.zeros(len(data))):
        x = rows[regressors].to_numpy()
        w_r = adjacency(w, rows["id"], normalize)
        m_r = 0 * w_r if m is None else adjacency(m, rows["id"], normalize)
        z = np.column_stack([x, w_r @ x] if group else [np.ones(len(x)), x, w_r @ x])
        blocks.append((rows["y"].to_numpy(), z, w_r, m_r))
    return blocks


def adjacency(edges, ids, normalize=True):
    ids = pd.Index(ids)
    edges = edges[edges["source"].isin(ids)]
    matrix = np.zeros((len(ids), len(ids)))
    at = ids.get_indexer(edges["source"]), ids.get_indexer(edges["target"])
    matrix[at] = edges.get("weight", 1.0)
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1) if normalize else matrix


class Twin:
    """θ is (α, τ, β, σ²), less τ or σ² where the model has none."""

    def __init__(self, blocks, approach="direct", robust=True, groupwise=False, grouped=True):
        self.blocks, self.robust, self.groupwise, self.grouped = blocks, robust, groupwise, grouped
        self.direct = approach == "direct"
        self.count = 1 + any(m.any() for *_, m in blocks)
        self.k = blocks[0][1].shape[1]
        self.dof = sum(len(y) - grouped for y, *_ in blocks)
        self.matrices = functools.lru_cache(1)(self.matrices)

    def fit(self, start=(0.0, 0.0)):
        found = optimize.root(
            lambda zeta: self.scores(self.complete(zeta))[: self.count], start[: self.count]
        )
        assert found.success
        theta = self.complete(found.x)
        steps = 1e-5 * np.eye(len(theta))
        columns = [self.scores(theta + h) - self.scores(theta - h) for h in steps]
        inverse = np.linalg.inv(np.column_stack(columns) / 2e-5)
        if not self.direct and not self.robust:
            inverse = np.linalg.inv(self.homoskedastic_omega(theta, normal=True))
        omega = self.robust_omega(theta) if self.robust else self.homoskedastic_omega(theta)
        return theta, inverse @ omega @ inverse.T

    def matrices(self, *zeta):
        """List d = Dy, exp(τM)Z, Q and the weights A and B of each group."""
        alpha, tau = (*zeta, 0.0)[:2]
        made = []
        for y, z, w, m in self.blocks:
            e = linalg.expm(tau * m)
            c = e.sum(axis=1, keepdims=True)
            q = np.eye(len(y)) - self.grouped * c @ c.T / (c.T @ c)
            t = e @ w @ linalg.expm(-tau * m)
            made.append((e @ linalg.expm(alpha * w) @ y, e @ z, q, *self.weights(q, t, m)))
        return made

    def weights(self, q, t, m):
        def diag(matrix):
            return np.diag(np.diag(matrix) / np.diag(q))

        if self.robust == "paper" and self.direct:
            return q @ (t - diag(q @ t)), q @ (q @ m.T @ q - diag(q @ m @ q))
        if self.robust == "paper":
            t = t - np.diag(np.diag(t))
            return q @ t - diag(q @ t) @ q, q @ m - diag(q @ m) @ q
        forms = q @ t, q @ m @ q
        if not self.robust:
            return forms
        if len(q) == 2:
            return 0 * q, 0 * q
        inverse = np.linalg.pinv(q * q)
        return [form - q @ np.diag(inverse @ np.diag(form)) @ q for form in forms]

    def complete(self, zeta):
        made = self.matrices(*zeta)
        z = np.vstack([q @ z for _, z, q, *_ in made])
        d = np.concatenate([q @ d for d, _, q, *_ in made])
        beta = np.linalg.lstsq(z, d)[0]
        sigma2 = [] if self.robust else [np.sum((d - z @ beta) ** 2) / self.dof]
        return np.concatenate([zeta, beta, sigma2])

    def pieces(self, theta):
        for d, z, q, a, b in self.matrices(*theta[: self.count]):
            r = d - z @ theta[self.count : self.count + self.k]
            yield d, q @ z, r, q @ r, q, [a, b][: self.count]

    def scores(self, theta):
        total = 0
        for d, z, r, v, q, forms in self.pieces(theta):
            targets = [d if self.direct or not self.robust else r, r]
            zeta = np.array([-r @ form @ x for form, x in zip(forms, targets, strict=False)])
            if self.robust:
                total = total + np.r_[zeta, z.T @ v]
            else:
                s2, means = theta[-1], np.array([np.trace(form) for form in forms])
                variance = (v @ v / s2 - np.trace(q)) / (2 * s2)
                total = total + np.r_[zeta / s2 + means, z.T @ v / s2, variance]
        return total

    def homoskedastic_omega(self, theta, normal=False):
        s2, pieces = theta[-1], list(self.pieces(theta))
        sums = sum(
            np.array([np.sum(x) for x in (v**3, q**3, v**4, q**4, np.diag(q) ** 2)])
            for _, _, _, v, q, _ in pieces
        )
        mu3 = 0 if normal else sums[0] / sums[1]
        excess = 0 if normal else (sums[2] - 3 * s2**2 * sums[4]) / sums[3]
        omega = np.zeros((len(theta), len(theta)))
        at = np.ix_(*[[*range(self.count), len(theta) - 1]] * 2)
        for d, z, _, v, q, forms in pieces:
            linear, diagonal = np.zeros((2, len(d), len(theta)))
            linear[:, 0], linear[:, self.count : -1] = -forms[0] @ (d - v) / s2, z / s2
            quadratic = [*(-form / s2 for form in forms), q / (2 * s2**2)]
            diagonal[:, at[1][0]] = np.column_stack([np.diag(a) for a in quadratic])
            omega += s2 * linear.T @ linear + excess * diagonal.T @ diagonal
            omega += mu3 * (linear.T @ diagonal + diagonal.T @ linear)
            traces = [[np.sum(a * (b + b.T)) for a in quadratic] for b in quadratic]
            omega[at] += s2**2 * np.array(traces)
            omega[0, 0] -= np.trace((np.eye(len(d)) - q) @ forms[0].T @ forms[0])
        return omega

    def robust_omega(self, theta):
        omega = np.zeros((len(theta), len(theta)))
        for d, z, r, v, q, forms in self.pieces(theta):
            p, inverse = np.eye(len(d)) - q, np.linalg.pinv(q * q, rcond=1e-12)
            s = inverse @ v**2 if self.direct else v**2
            sigma = np.diag(s) if not self.groupwise else np.eye(len(d)) * (v @ v) / (len(d) - 1)
            means = [-self.direct * a @ x for a, x in zip(forms, (d - v, r - v), strict=False)]
            linear = np.column_stack([*means, z])
            omega += linear.T @ sigma @ linear
            noise = inverse @ (q @ sigma @ q) ** 2 @ inverse
            for i, a in enumerate(forms):
                for j, b in enumerate(forms):
                    omega[i, j] += np.trace(sigma @ a @ sigma @ (b + b.T))
                    if self.direct:
                        omega[i, j] -= np.trace(sigma @ p @ b.T @ sigma @ a @ p)
                        omega[i, j] -= 2 * np.trace((a * (b + b.T) - (b @ p) * (a @ p)) @ noise)
        return omega
