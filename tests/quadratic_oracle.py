"""The quadratic estimators by their dense textbook formulas. Each function gives the Aᵢ of θᵢ = yᵀAᵢy."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.linalg import inv

DATA = Path(__file__).parent / "data"


def expected(name):
    return json.loads((DATA / f"{name}_expected.json").read_text())


def table(name, *factors):
    return pd.read_csv(DATA / name, dtype=dict.fromkeys(factors, str))


def response_giving(A, theta):
    """A y whose estimates are θ, by Newton's method."""
    y = np.random.default_rng(0).normal(size=A.shape[1])
    for _ in range(200):
        y += np.linalg.lstsq(2 * A @ y, theta - A @ y @ y)[0] / 2
    return y


def traces(A, B):
    return np.einsum("iab,jba->ij", np.array(A), np.array(B))


def projector(*columns):
    Z = np.hstack(columns)
    return Z @ np.linalg.pinv(Z, 1e-10)


def equated(forms, Vs):
    return np.tensordot(inv(traces(forms, Vs)), forms, 1)


def sampling_covariance(A, Vs, theta):
    AV = A @ np.tensordot(theta, Vs, 1)
    return 2 * traces(AV, AV)


def henderson3(X, Us, Vs):
    rest = [np.eye(len(X)) - projector(X, *Us[:i]) for i in range(len(Us) + 1)]
    return equated([*(a - b for a, b in pairwise(rest)), rest[-1]], Vs)


def henderson1(X, Us, Vs, T, full=False):
    """Method I on z = Ty."""
    eye, mean = np.eye(len(X)), projector(X[:, :1])
    forms = [T.T @ (P - mean) @ T for P in (*map(projector, Us), eye)]
    return equated([*forms[:-1], eye - projector(X, *Us)] if full else forms, Vs)


def minimum_norm(X, Vs, prior, kind="UI", K=0.0, counts=None):
    """With `counts`, by the structured natural estimator."""
    V = np.tensordot(prior, Vs, 1)
    P = X @ inv(X.T @ inv(V) @ X) @ X.T @ inv(V)
    R = inv(V) @ (np.eye(len(X)) - P) if kind in ("UI", "I") else inv(V + K * X @ X.T)
    forms = R @ (Vs if kind == "none" else Vs - P @ Vs @ P.T) @ R
    if kind in ("UI", "U"):
        return equated(forms, Vs)
    if counts is not None:
        return forms * (np.square(prior) / counts)[:, None, None]
    return np.tensordot(inv(traces(inv(V) @ Vs, inv(V) @ Vs)), forms, 1)
