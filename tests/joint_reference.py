"""Data, objective and optimality conditions of the joint graphical lasso, in plain NumPy."""

import numpy as np
import scipy.sparse as sp


def make_subjects(counts=(60, 40, 90), size=15, seed=0):
    """A table for each count of rows. They share a graph, and not its strengths or their means."""
    rng = np.random.default_rng(seed)
    links, tables = np.triu(rng.random((size, size)) < 3 / size, 1), []
    for count in counts:
        A = links * rng.uniform(0.5, 1, links.shape) * rng.choice([-1, 1], links.shape)
        A += A.T + (0.4 - np.linalg.eigvalsh(A + A.T)[0]) * np.eye(size)
        noise = rng.standard_normal((count, size)) @ np.linalg.cholesky(np.linalg.inv(A)).T
        tables.append(noise * rng.uniform(1, 2, size) + rng.normal(0, 3, size))
    return tables, links


class Judge:
    """A fitted model against its data. Matrices are by group, in the units of the penalty."""

    def __init__(self, model, tables):
        tables = [(X.toarray() if sp.issparse(X) else X).astype(np.float64) for X in tables]
        for _ in range(0 if model.assume_centered else 2):
            tables = [X - X.mean(axis=0) for X in tables]
        self.shares = np.array([len(X) for X in tables]) / sum(map(len, tables))
        self.S = np.array([X.T @ X / len(X) for X in tables])
        self.A = np.array([A.toarray() for A in model.sparse_precisions_])
        deviations = np.sqrt(np.einsum("kii->ki", self.S))
        self.units = deviations[:, :, None] * deviations[:, None, :]
        if model.standardize:
            self.S, self.A, self.units = self.S / self.units, self.A * self.units, 1 + 0 * self.A
        alpha = getattr(model, "alpha_", None) or model.alpha
        ratio = model.l1_ratio_ if hasattr(model, "l1_ratio_") else model.l1_ratio
        off = 1 - np.eye(len(self.S[0]))
        self.l1, self.l2 = alpha * ratio * off, alpha * (1 - ratio) * off
        self.W = np.linalg.inv(self.A * self.units) * self.units

    def _logdets(self, matrices):
        """Less those of the variances. Minus infinity unless positive definite."""
        eigenvalues = np.linalg.eigvalsh(matrices)
        return np.log(eigenvalues).sum(axis=1) if (eigenvalues > 0).all() else -np.inf * self.shares

    def objective(self):
        """Less a constant that depends on the variances alone."""
        A = self.A
        penalty = self.l1 * np.abs(A).sum(axis=0) + self.l2 * np.linalg.norm(A, axis=0)
        misfits = (self.S * A).sum(axis=(1, 2)) - self._logdets(A * self.units)
        return self.shares @ misfits + penalty.sum()

    def dual_point(self):
        """``S`` plus a subgradient of the penalty at ``A``. It is ``inv(A)`` at the optimum."""
        weights, norms = self.shares[:, None, None], np.linalg.norm(self.A, axis=0)
        wanted = weights * (self.W - self.S)
        box = np.clip(wanted, -self.l1, self.l1)
        rest = wanted - box
        ball = rest * np.minimum(1, self.l2 / np.maximum(np.linalg.norm(rest, axis=0), 1e-300))
        fixed = self.l1 * np.sign(self.A) + self.l2 * self.A / np.maximum(norms, 1e-300)
        return self.S + np.where(self.A != 0, fixed, box + ball * (norms == 0)) / weights

    def residual(self):
        slopes = np.abs((self.dual_point() - self.W) / self.units).sum(axis=(1, 2))
        return (slopes / np.abs(self.A * self.units).sum(axis=(1, 2))).max()

    def gap(self):
        dual = self.shares @ self._logdets(self.dual_point() / self.units) + len(self.S[0])
        return self.objective() - dual
