"""Dense log-determinants and inverses whose derivatives, of any order, reuse one factor.

`a` must equal `lower @ lower.T` in value, but its tangents need not be symmetric.
"""

from itertools import pairwise

import jax.numpy as jnp
from jax import lax

from vcjax.linalg import lapack
from vcjax.linalg.rules import Tangents, attach
from vcjax.linalg.tools import Array, product

_PANEL = 380  # the fewest columns in a panel of a large inverse
_MOST_PANELS = 6  # more would save little arithmetic and cost compile time


def _from_factor(lower: Array) -> Array:
    """(LLᵀ)⁻¹, grown from the last panel to the first. That is a third of the arithmetic of two triangular solves."""
    n = len(lower)
    count = min(max(n // _PANEL, 1), _MOST_PANELS)
    width = 32 * -(-n // (32 * count))  # equal panels share compiled code; the first takes what is left
    panels = list(pairwise([0, *range((n - 1) % width + 1, n + 1, width)])) if count > 1 else [(0, n)]
    roots = [lapack.forward(lower[a:b, a:b], jnp.eye(b - a, dtype=lower.dtype)).T for a, b in panels]
    if count > 1:  # LAPACK's threads spin after each call, and would hold up the products in between
        roots = lax.optimization_barrier(roots)
    out = None
    for (a, b), root in zip(panels[::-1], roots[::-1], strict=True):
        corner = product(root, root.T)
        if out is not None:
            # XLA's fast products take no transposed left operand, and the barriers stop it from making one.
            ratios = lax.optimization_barrier(root @ lower.T[a:b, b:])
            row = lax.optimization_barrier(-ratios @ out)
            corner = jnp.block([[corner - row @ ratios.T, row], [row.T, out]])
        out = corner
    return out


def _inverse_rule(out: Array, a: Array, _: None, tangents: Tangents) -> Array:
    return -product(product(out, tangents.plain), out)


def inverse(a: Array, lower: Array) -> Array:
    """a⁻¹."""
    return attach(_inverse_rule, _from_factor(lax.stop_gradient(lower)), a)


def _logdet_rule(out: Array, a: Array, lower: Array, tangents: Tangents) -> Array:
    return jnp.sum(inverse(a.T, lower) * tangents.plain)


def logdet(a: Array, lower: Array) -> Array:
    """log|a|."""
    return attach(_logdet_rule, 2 * jnp.sum(jnp.log(jnp.diag(lower))), a, lower)


def invert(a: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix; NaN for any other."""
    lower = lapack.cholesky(a)
    return invert_known(a, (_from_factor(lower), 2 * jnp.sum(jnp.log(jnp.diag(lower)))))


def _invert_rule(out: tuple[Array, Array], a: Array, _: None, tangents: Tangents) -> tuple[Array, Array]:
    return _inverse_rule(out[0], a, None, tangents), jnp.sum(out[0].T * tangents.plain)


def invert_known(a: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
    """The inverse and log-determinant of any matrix, given their values."""
    return attach(_invert_rule, known, a)


def general_inverse(a: Array) -> Array:
    """The inverse of a small square matrix that need not be symmetric."""
    return invert_known(a, lapack.lu_inverse(a))[0]
