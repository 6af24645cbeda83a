"""The approximate log-likelihood in ψ = (θ, β, φ), its exact gradient, and a curvature for the optimiser.

Write K = ZGZᵀ and s for the score, so that the mode solves η̂ = η₀ + Ks(η̂, φ). By the implicit function theorem,

    dη̂/dψ = J + Z(G⁻¹ + ZᵀWZ)⁻¹Zᵀ(S − WJ),        J = [(∂K/∂θ)s, X, 0],    S = [0, 0, ∂s/∂φ].

The first two terms of log L are stationary in the mode, so only the determinant needs this. It also gives the
curvature of those two terms, and a guess at the next mode. One source serves NumPy's arrays and JAX's.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Float

from vcjax.covariance.arrays import spans
from vcjax.covariance.structures import Structure, linear_parts
from vcjax.estimators.laplace.equations import Equations, OnEngine, Solution
from vcjax.estimators.laplace.mode import Conditional, Mode, find_mode
from vcjax.estimators.laplace.quadrature import Quadrature
from vcjax.estimators.laplace.rows import Changes, Rows
from vcjax.linalg.namespace import HOST, namespace
from vcjax.linalg.types import Array, LevelBlocks, LevelColumns, RowColumns, RowValues, Scalar, TermMatrix, Theta
from vcjax.optimise.algorithms import Point
from vcjax.runtime.compilation import jitted

Slopes = Float[Array, "components k k"]  # of a structure's matrix in its components


class Data(NamedTuple):
    rows: Rows
    equations: Equations
    X: Float[Array, "rows p"]
    offset: RowValues
    constant: Scalar  # of the log-likelihood
    quadrature: Quadrature | None

    @property
    def structures(self) -> tuple[Structure, ...]:
        return tuple(term.structure for term in self.equations.terms)

    @property
    def n_components(self) -> int:
        return sum(structure.count for structure in self.structures)


class Found(NamedTuple):
    """What an evaluation gives besides its `Point`."""

    eta: RowValues
    eta_slopes: Float[Array, "rows psi"]
    effects: tuple[Float[Array, "levels k"], ...]  # û


@jitted("structure")
def _nonlinear(theta: Theta, structure: Structure) -> tuple[TermMatrix, Slopes]:
    return structure.matrix(theta), jax.jacfwd(structure.matrix)(theta).transpose(2, 0, 1)


def _linearised(structure: Structure, theta: Theta) -> tuple[TermMatrix, Slopes]:
    xp = namespace(theta)
    if structure.linear:
        constant, slopes = (xp.asarray(part, theta.dtype) for part in linear_parts(structure))
        return constant + xp.tensordot(theta, slopes, 1), slopes
    matrix, slopes = _nonlinear(theta, structure=structure)
    return xp.asarray(matrix), xp.asarray(slopes)


def conditional(data: Data, psi: Theta) -> tuple[Conditional, list[Slopes]]:
    """The problem of the mode at ψ, and the slopes of each term's G."""
    parts = [_linearised(structure, psi[span]) for structure, span in spans(data.structures)]
    first, last = data.n_components, data.n_components + data.X.shape[1]
    fixed = data.offset + data.X @ psi[first:last]
    matrices = tuple(matrix for matrix, _ in parts)
    return Conditional(data.rows, data.equations, matrices, fixed, psi[last:]), [slopes for _, slopes in parts]


class _Sensitivity(NamedTuple):
    direct: RowColumns  # J, without its zeros
    pushed: RowColumns  # S − WJ
    solution: Solution  # for those, and last for a Newton step from the mode
    squares: list[TermMatrix]  # for each term, the gradient of sᵀKs in its G


def _sensitivity(data: Data, problem: Conditional, slopes: list[Slopes], mode: Mode, changes: Changes) -> _Sensitivity:
    xp, weight, variates, squares = namespace(mode.dual), mode.local.weight, [], []
    # At the mode a is the score. It is the better of the two where the weights are large, as they magnify errors in η.
    for term, slope, (totals, related) in zip(
        data.equations.terms, slopes, data.equations.totals(mode.dual), strict=True
    ):
        squares.append(totals[:, :, 0].T @ related[:, :, 0])
        outer = xp.einsum("rpa,rpb->rab", term.values, xp.take(related[:, :, 0], term.index))
        variates.append(outer.reshape(len(outer), -1) @ slope.reshape(len(slope), -1).T)
    direct = xp.concatenate([*variates, data.X], axis=1)
    newton = mode.local.score + weight * mode.random
    sides = xp.concatenate([-weight[:, None] * direct, changes.score, newton[:, None]], axis=1)
    return _Sensitivity(direct, sides[:, :-1], data.equations.solve(problem.matrices, weight, sides), squares)


def _curvature(moved: _Sensitivity, eta_slopes: RowColumns, changes: Changes, components: int) -> Array:
    """Minus the Hessian of log L's first two terms, with the part in θ halved.

    For normal responses that half is the average information: the determinant takes back about as much again.
    """
    xp, count = namespace(eta_slopes), moved.direct.shape[1]
    matrix = -moved.pushed.T @ eta_slopes
    # The rows for φ are whole once its own curvature is added. Its columns follow from them by symmetry.
    for_family = xp.concatenate([matrix[count:, :count], matrix[count:, count:] + changes.curvature], axis=1)
    matrix = xp.concatenate([xp.concatenate([matrix[:count, :count], for_family[:, :count].T], axis=1), for_family])
    in_theta = np.arange(len(matrix)) < components
    return (matrix + matrix.T) / xp.where(in_theta[:, None] | in_theta, 4, 2)


def measure(data: Data, psi: Theta, guess: RowValues | None) -> tuple[Point, Found]:
    """The deviance and its derivatives. They are NaN if the mode is not found. `guess` is at the mode's η."""
    xp, (problem, slopes) = namespace(psi), conditional(data, psi)
    mode, is_found = find_mode(problem, guess)
    eta = problem.fixed + mode.random
    changes = data.rows.changes(eta, problem.parameters)
    moved = _sensitivity(data, problem, slopes, mode, changes)
    determinant = data.equations.determinant(moved.solution.factor)
    count, through_mode = moved.direct.shape[1], moved.solution.rows[:, :-1]
    eta_slopes = xp.concatenate([moved.direct + through_mode[:, :count], through_mode[:, count:]], axis=1)

    def stacked(in_matrices: list[TermMatrix], in_beta: Array, in_family: Array) -> Theta:
        in_theta = [xp.tensordot(slope, gradient, 2) for slope, gradient in zip(slopes, in_matrices, strict=True)]
        return xp.concatenate([*in_theta, in_beta, in_family])

    # As for normal responses, the deviance is a determinant f and the rest, q.
    q_gradient = -stacked(moved.squares, 2 * mode.dual @ data.X, 2 * changes.total)
    f, in_matrices = determinant.value, list(determinant.in_matrices)
    in_eta, in_family = determinant.in_weights * changes.weight_in_eta, determinant.in_weights @ changes.weight
    if data.quadrature is not None:
        value, by_eta, by_family, by_matrices = data.quadrature.with_gradient(
            data.rows, eta, problem.parameters, problem.matrices
        )
        f, in_eta, in_family = f - 2 * value, in_eta - 2 * by_eta, in_family - 2 * by_family
        in_matrices = [own - 2 * other for own, other in zip(in_matrices, by_matrices, strict=True)]
    f_gradient = stacked(in_matrices, xp.zeros(data.X.shape[1], psi.dtype), in_family) + in_eta @ eta_slopes

    deviance = xp.where(is_found, f - 2 * (mode.height + data.constant), np.nan)
    average = 2 * _curvature(moved, eta_slopes, changes, data.n_components)
    point = Point(psi, deviance, f_gradient + q_gradient, f_gradient, q_gradient, average, average, None)
    return point, Found(eta, eta_slopes, tuple(u[:, :, -1] for u in moved.solution.effects))


class Errors(NamedTuple):
    blocks: tuple[LevelBlocks, ...]  # for each term, Cov(u | y) within each level
    slopes: tuple[LevelColumns, ...]  # and the derivative of û in (β, φ)
    rows: RowValues  # the same two for each row's Zu
    row_slopes: RowColumns


def effect_errors(data: Data, psi: Theta, eta: RowValues, added: RowValues) -> Errors:
    """`eta` is at the mode, and `added` is added to its weights."""
    xp, problem = namespace(psi), conditional(data, psi)[0]
    weight = data.rows.local(eta, problem.parameters).weight
    # The last column is unused. It keeps the solve from being empty.
    sides = [-weight[:, None] * data.X, data.rows.changes(eta, problem.parameters).score, weight[:, None]]
    effects, rows, factor = data.equations.solve(problem.matrices, weight + added, xp.concatenate(sides, axis=1))
    in_rows = data.equations.determinant(factor).in_weights
    return Errors(data.equations.variances(factor), tuple(u[:, :, :-1] for u in effects), in_rows, rows[:, :-1])


def loglik(data: Data, psi: Theta) -> Scalar:
    """log L on an engine, with exact derivatives up to the third order in ψ and in all the data.

    The search for the mode is not differentiated. Newton's method squares its error, so each further step from the
    mode leaves the value as it is, and takes the orders of derivative that are right from n to 2n + 1.
    """
    assert isinstance(data.equations, OnEngine) and namespace(psi) is not HOST
    problem = conditional(data, psi)[0]
    mode, is_found = find_mode(lax.stop_gradient(problem), None)
    mode = problem.at(mode.random, mode.dual)
    for _ in range(2):
        mode = problem.at(*problem.newton(mode.random, mode.local.score, mode.local.weight))
    factor = data.equations.solve(problem.matrices, mode.local.weight, mode.dual[:, None]).factor
    total = mode.height + data.constant - data.equations.logdet(factor) / 2
    if data.quadrature is not None:
        total += data.quadrature.correction(
            data.rows, problem.fixed + mode.random, problem.parameters, problem.matrices
        )
    return total * jax.numpy.where(is_found, 1, np.nan)
