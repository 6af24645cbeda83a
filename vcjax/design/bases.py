"""Polynomial and spline bases, equal to R's `poly`, `bs` and `ns`."""

import numpy as np


def learn_polynomials(x: np.ndarray, degree: int) -> dict:
    """The three-term recurrence of the polynomials that are orthonormal over x, on a standardised scale."""
    centre = float(x.mean())
    width = float(np.abs(x - centre).max())
    z = (x - centre) / width
    shifts, norms = [], [float(np.sqrt(len(x)))]
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for _ in range(degree):
        following = z * current - norms[-1] * previous
        shifts.append(float(following @ current))
        following -= shifts[-1] * current
        norms.append(float(np.linalg.norm(following)))
        previous, current = current, following / norms[-1]
    return {"centre": centre, "width": width, "shifts": shifts, "norms": norms}


def polynomials(x: np.ndarray, centre: float, width: float, shifts: list[float], norms: list[float]) -> np.ndarray:
    """The polynomials that `learn_polynomials` found, at any x: one column for each degree from 1 up."""
    z = (x - centre) / width
    basis = np.empty((len(x), len(shifts)), order="F")
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for j, shift in enumerate(shifts):
        basis[:, j] = ((z - shift) * current - norms[j] * previous) / norms[j + 1]
        previous, current = current, basis[:, j]
    return basis


def b_splines(x: np.ndarray, knots: list[float], degree: int, intercept: bool, derivative: int = 0) -> np.ndarray:
    """`knots` runs from the lower boundary to the upper one; the end pieces continue beyond them."""
    from scipy.interpolate import BSpline  # slow to import, and few formulas need it

    padded = np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
    splines = BSpline(padded, np.eye(len(padded) - degree - 1), degree)
    return splines(x, nu=derivative)[:, 0 if intercept else 1 :]


def natural_splines(x: np.ndarray, knots: list[float], intercept: bool) -> np.ndarray:
    """Cubic splines that are straight lines beyond the boundary knots."""
    inside = np.clip(x, knots[0], knots[-1])
    basis = b_splines(inside, knots, 3, intercept) + (x - inside)[:, None] * b_splines(inside, knots, 3, intercept, 1)
    curvature = b_splines(np.array([knots[0], knots[-1]]), knots, 3, intercept, 2)
    return basis @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
