"""An engine for large batches of responses on a small design of variances alone.

Elimination spends its time on gathers and scatters, which `vmap` makes no cheaper. Here the largest term is absorbed
in closed form and the other terms' few columns B are dense, so whatever the responses share is a matrix product over
the whole batch. With ρ the largest term's variance over the residual's, λ its levels' weights and T their totals,

    H = [B W]ᵀ[B W] − Tᵀ diag(ρ / (1 + ρλ)) T        log|V| = log|R| + Σ log(1 + ρλ) + log|I + H_BB C|

for the other terms' ratios C. As in `system`, I + H_BB C is used in a form whose value is symmetric. The engine serves
`fit_many` alone, and is differentiated in θ alone.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.covariance.structures import Diagonal
from vcjax.engines.base import Engine
from vcjax.linalg import dense, implicit
from vcjax.linalg.rules import Tangents, attach
from vcjax.linalg.tools import Array, pytree, static, sum_at

_MOST_COLUMNS = 64
_MOST_ENTRIES = 4_000_000  # of B, and of the outer products of its totals
_FEW_LEVELS = 128  # up to which a batch is totalled quicker by a matrix product than row by row
_SWEPT = 24  # columns up to which a batch is inverted quicker by sweeping than by LAPACK


class _Data(NamedTuple):
    """Columns of W come first in every array, so that the long axes are contiguous."""

    weight: Array  # λ
    B_totals: Array  # (levels, columns of B)
    B_squares: Array  # their outer products, (levels, columns²)
    W_totals: Array  # (columns of W, levels)
    BB: Array
    WB: Array
    WW: Array
    logdet_R: Array  # at a variance of one
    n_obs: Array


class _Factor(NamedTuple):
    root: Array  # of C, raised above zero
    inverse: Array
    logdet: Array
    solved: Array
    gram: Array  # WᵀV⁻¹W, at a residual variance of one


class _System(NamedTuple):
    """N = I + diag(left) H_BB diag(right)."""

    data: _Data
    shrink: Array  # ρ / (1 + ρλ)
    left: Array
    right: Array

    def matrix(self) -> Array:
        H = self.data.BB - (self.shrink @ self.data.B_squares).reshape(self.data.BB.shape)
        return jnp.eye(len(H)) + self.left[:, None] * H * self.right

    def times(self, x: Array) -> Array:
        rows, totals = x.T * self.right, self.data.B_totals
        return x + ((rows @ self.data.BB - ((rows @ totals.T) * self.shrink) @ totals) * self.left).T

    def right_side(self, b: Array) -> Array:
        data = self.data
        return ((_mix(b, data.WB) - (_mix(b, data.W_totals) * self.shrink) @ data.B_totals) * self.left).T

    def solution(self, factor: _Factor, b: Array) -> Array:
        known = _mix(b, factor.solved.T).T
        return implicit.solution(_OPERATOR, self, self.right_side(b), factor.inverse, known) if len(known) else known

    def remainders(self, x: Array, b: Array) -> Array:
        """The totals of Wb less the other terms' effects, of shape (columns of b, levels)."""
        return _mix(b, self.data.W_totals) - (x.T * self.right) @ self.data.B_totals.T


def _mix(b: Array, rows: Array) -> Array:
    """bᵀ rows. A batch of products this small is quicker written out than handed to a library one by one."""
    if b is None:
        return rows
    return sum(b[i, :, None] * rows[i] for i in range(len(b))) if 0 < len(b) <= 6 else b.T @ rows


def _apply(matrix: Array, b: Array) -> Array:
    return jnp.sum(b.T[:, None, :] * matrix, axis=2).T


_OPERATOR = implicit.Operator(_System.times, _apply)


def _forms(a: Array, b: Array) -> Array:
    """abᵀ, for a few rows."""
    return jnp.sum(a[:, None] * b, axis=2)


def _gram_rule(value: Array, system: _System, constants: tuple[_Factor, Any], tangents: Tangents) -> Array:
    """As in `system`: the form is stationary in the solutions, so only its two diagonals move."""
    factor, sides = constants
    shrink, right = tangents.through(lambda varied: (varied.shrink, varied.right))
    xs = [system.solution(factor, side) for side in sides]
    totals = [system.remainders(x, side) for x, side in zip(xs, sides, strict=True)]
    return -_forms(totals[0], totals[-1] * shrink) - _forms(xs[0].T, xs[-1].T * (right / factor.root))


def _sweep(a: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of positive definite matrices, given as (rows, columns, batch)."""

    def step(a: Array, j: Array) -> tuple[Array, Array]:
        own = (jnp.arange(len(a)) == j)[:, None]
        edge = jnp.where(own, -1, a[j])
        return jnp.where(own[:, None] | own, 0, a) - edge[:, None] * (edge * (1 / a[j, j])), a[j, j]

    swept, pivots = lax.scan(step, a, jnp.arange(len(a)))
    return -swept, jnp.sum(jnp.log(pivots), axis=0)


_invert = custom_vmap(lambda matrix: dense.invert(matrix))


@_invert.def_vmap
def _invert_batch(size: int, batched: Any, matrices: Array) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """With the batch last, so that each step is long runs of arithmetic."""
    if matrices.shape[1] > _SWEPT:
        return jax.vmap(dense.invert)(matrices), (True, True)
    inverses, logdets = _sweep(jnp.moveaxis(matrices, 0, 2))
    return (jnp.moveaxis(inverses, 2, 0), logdets), (True, True)


@pytree
class Absorbed(Engine):
    name = "elimination"
    largest: int = static()  # the position of the absorbed term
    sizes: tuple[int, ...] = static()  # the levels of each term, with any padding

    def prepare(self, arrays: Arrays, W: Array) -> _Data:
        assert arrays.residual is not None
        term, weights = arrays.terms[self.largest], arrays.weights
        columns = [
            ((other.index == jnp.arange(other.size))[:, :, None] * other.values).reshape(len(W), -1)
            for t, other in enumerate(arrays.terms)
            if t != self.largest
        ]
        B, load = jnp.concatenate([jnp.zeros((len(W), 0)), *columns], axis=1), weights * term.values[:, 0, 0]

        def totals(x: Array) -> Array:
            if term.size > _FEW_LEVELS:
                return sum_at(term.size, term.index[:, 0], load[:, None] * x)
            return (x.T @ ((term.index == jnp.arange(term.size)) * load[:, None])).T

        weight, B_totals, W_totals = map(totals, (term.values[:, 0], B, W))
        squares = (B_totals[:, :, None] * B_totals[:, None, :]).reshape(term.size, -1)
        weighted, logdet = W.T * weights, arrays.residual.inverse((1.0,), weights)[1]
        products = (B.T * weights) @ B, weighted @ B, weighted @ W
        return _Data(weight[:, 0], B_totals, squares, W_totals.T, *products, logdet, arrays.n_obs)

    def _ratios(self, cov: Covariances) -> tuple[Array, Array]:
        """ρ, and the diagonal of C."""
        others = [jnp.tile(jnp.diag(G), self.sizes[t]) for t, G in enumerate(cov.terms) if t != self.largest]
        variance = cov.residual[0]
        return cov.terms[self.largest][0, 0] / variance, jnp.concatenate([jnp.zeros(0), *others]) / variance

    def _system(self, data: _Data, cov: Covariances, root: Array) -> _System:
        rho, C = self._ratios(cov)
        return _System(data, rho / (1 + rho * data.weight), root, root + (C - lax.stop_gradient(C)) / root)

    def factor(self, data: _Data, cov: Covariances, restricted: bool) -> _Factor:
        C, totals = self._ratios(cov)[1], jnp.diag(data.BB)
        floor = jnp.finfo(C.dtype).eps ** 2 / jnp.where(totals > 0, totals, 1)
        root = jnp.sqrt(jnp.where(C == 0, floor, C))
        system = self._system(data, cov, root)
        matrix, sides = system.matrix(), system.right_side(None)
        inverse, logdet = _invert(matrix) if len(root) else (data.BB, jnp.zeros(()))
        solved = _apply(inverse, sides)
        solved += _apply(inverse, sides - _apply(matrix, solved))  # an explicit inverse alone loses twice the digits
        gram = data.WW - _forms(data.W_totals * system.shrink, data.W_totals) - _forms(sides.T, solved.T)
        return _Factor(root, inverse, logdet, solved, gram)

    def logdet(self, data: _Data, cov: Covariances, factor: _Factor) -> Array:
        border = dense.invert_known(self._system(data, cov, factor.root).matrix(), (factor.inverse, factor.logdet))[1]
        absorbed = jnp.sum(jnp.log(1 + self._ratios(cov)[0] * data.weight))
        return data.logdet_R + data.n_obs * jnp.log(cov.residual[0]) + absorbed + border

    def gram(self, data: _Data, cov: Covariances, factor: _Factor, a: Array = None, b: Array = None) -> Array:
        value, constants = _mix(a, _mix(b, factor.gram).T), (factor, (b,) if a is b else (a, b))
        return attach(_gram_rule, value, self._system(data, cov, factor.root), constants) / cov.residual[0]

    def effects(self, data: _Data, cov: Covariances, factor: _Factor, b: Array) -> tuple[Array, ...]:
        system = self._system(data, cov, factor.root)
        x = system.solution(factor, b)
        border, out, start = system.right[:, None] * x, [], 0
        for t, (size, G) in enumerate(zip(self.sizes, cov.terms, strict=True)):
            if t == self.largest:
                rows = (system.shrink * system.remainders(x, b)).T
            else:
                rows = border[start : (start := start + size * len(G))]
            out.append(rows.reshape(size, len(G), -1))
        return tuple(out)

    def hessian_flops(self, arrays: Arrays) -> float:
        return 1e8


def plan(arrays: Arrays, levels: tuple[int, ...]) -> tuple[Arrays, Absorbed] | None:
    """The arrays with little padding of their levels, and the engine; None if it does not apply or would not pay."""
    if arrays.residual is None or not arrays.residual.is_scalar or not arrays.terms:
        return None
    for term in arrays.terms:
        related = term.kernel is not None or term.precision is not None
        if related or type(term.structure) is not Diagonal or term.index.shape[1] != 1:
            return None
    widths = np.array([term.structure.size for term in arrays.terms])
    largest = int(np.argmax(widths * levels))
    steps = [max(16, 1 << max(n.bit_length() - 3, 0)) if t == largest else 4 for t, n in enumerate(levels)]
    sizes = tuple(-(-n // step) * step for n, step in zip(levels, steps, strict=True))
    columns = int(widths @ sizes) - sizes[largest]
    entries = max(len(arrays.y), sizes[largest] * columns) * columns
    if widths[largest] > 1 or columns > _MOST_COLUMNS or entries > _MOST_ENTRIES:
        return None
    terms = tuple(replace(term, size=size) for term, size in zip(arrays.terms, sizes, strict=True))
    return replace(arrays, terms=terms), Absorbed(largest, sizes)
