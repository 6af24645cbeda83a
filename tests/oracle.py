"""Textbook dense formulas in NumPy, which share no code with vcjax."""

import numpy as np


class Oracle:
    """y ~ N(Xβ, V(θ)) at one θ. `covariance` must accept complex θ, which is how it is differentiated."""

    def __init__(self, y, X, covariance, theta, method="reml"):
        self.y, self.X, self.covariance, self.theta = np.asarray(y, float), X, covariance, np.asarray(theta, float)
        self.V = covariance(self.theta)
        self.Vi = np.linalg.inv(self.V)
        self.beta_covariance = np.linalg.inv(X.T @ self.Vi @ X)
        self.beta = self.beta_covariance @ X.T @ self.Vi @ self.y
        self.P = self.Vi - self.Vi @ X @ self.beta_covariance @ X.T @ self.Vi
        self.Py, self.method = self.P @ self.y, method
        self.T = self.P if method == "reml" else self.Vi

    @property
    def slopes(self):
        return [self.covariance(self.theta + 1e-30j * e).imag / 1e-30 for e in np.eye(len(self.theta))]

    @property
    def loglik(self):
        n, p = self.X.shape
        total = np.linalg.slogdet(self.V)[1] + self.y @ self.Py + n * np.log(2 * np.pi)
        if self.method == "reml":
            total -= np.linalg.slogdet(self.beta_covariance)[1] + p * np.log(2 * np.pi)
        return -total / 2

    def _along(self, D):
        return (self.Py @ D @ self.Py - np.sum(self.T * D)) / 2

    @property
    def score(self):
        return np.array([self._along(D) for D in self.slopes])

    def information(self, kind):
        if kind == "expected":
            products = [self.T @ D for D in self.slopes]
            return np.array([[np.sum(A * B.T) for A in products] for B in products]) / 2
        if kind == "average":
            working = np.array([D @ self.Py for D in self.slopes])
            return working @ self.P @ working.T / 2
        bends = []  # of V itself, where it is not linear in θ
        for step in 1e-5 * np.eye(len(self.theta)):
            sides = [
                [self.covariance(self.theta + s + 1e-30j * e).imag / 1e-30 for e in np.eye(len(self.theta))]
                for s in (step, -step)
            ]
            bends.append([self._along(up - down) / 2e-5 for up, down in zip(*sides, strict=True)])
        return 2 * self.information("average") - self.information("expected") - np.array(bends)


def same(labels):
    codes = np.unique(np.asarray(labels), return_inverse=True)[1]
    return (codes[:, None] == codes).astype(float)


def dummies(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == np.unique(labels)).astype(float)


def unstructured(theta, k):
    """Variances first, then covariances row by row."""
    out = np.diag(theta[:k])
    out[np.triu_indices(k, 1)] = theta[k:]
    return out + np.triu(out, 1).T


def tabular(sire, dam):
    """The numerator relationship matrix, for parents listed before their offspring and −1 for unknown."""
    A = np.zeros((len(sire) + 1,) * 2)
    for i, (s, d) in enumerate(zip(sire, dam, strict=True)):
        A[i, :i] = A[:i, i] = (A[s, :i] + A[d, :i]) / 2
        A[i, i] = 1 + A[s, d] / 2
    return A[:-1, :-1]
