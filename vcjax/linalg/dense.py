"""Dense log-determinants and inverses whose derivatives, of any order, reuse one factor.

`a` must equal `lower @ lower.T` in value, but its tangents need not be symmetric.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.linalg import lapack
from vcjax.linalg.tools import Array, product

_BLOCK = 384  # columns in a panel of a large inverse
_MOST_PANELS = 8  # more would save little arithmetic and cost compile time


def _from_factor(lower: Array) -> Array:
    """(LLᵀ)⁻¹. Panels skip the zeros of L⁻¹ and the upper half of the result, two thirds of the arithmetic."""
    n = len(lower)
    panels = min(n // _BLOCK, _MOST_PANELS)
    if panels < 2:
        root = lapack.forward(lower, jnp.eye(n, dtype=lower.dtype))
        return product(root.T, root)
    cuts = [n * i // panels for i in range(panels + 1)]
    spans = list(zip(cuts[:-1], cuts[1:], strict=True))
    # Row panels of L⁻ᵀ, each from its diagonal block onward.
    root = [lapack.forward(lower[a:, a:], jnp.eye(n - a, b - a, dtype=lower.dtype)).T for a, b in spans]
    rows = []
    for i, (a, b) in enumerate(spans):
        above = jnp.concatenate([root[j][:, a - cuts[j] :] for j in range(i + 1)])
        rows.append(jnp.pad(root[i] @ above.T, ((0, 0), (0, n - b))))
    half = jnp.concatenate(rows)
    return jnp.where(jnp.tri(n, dtype=bool), half, half.T)


@jax.custom_jvp
def inverse(a: Array, lower: Array) -> Array:
    """a⁻¹."""
    return _from_factor(lax.stop_gradient(lower))


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    out = inverse(*primals)
    return out, -product(product(out, tangents[0]), out)


@jax.custom_jvp
def logdet(a: Array, lower: Array) -> Array:
    """log|a|."""
    return 2 * jnp.sum(jnp.log(jnp.diag(lower)))


@logdet.defjvp
def _logdet_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return logdet(*primals), jnp.sum(inverse(primals[0].T, primals[1]) * tangents[0])


def invert(a: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix; NaN for any other."""
    lower = lapack.cholesky(a)
    return inverse(a, lower), logdet(a, lower)


@jax.custom_jvp
def invert_general(a: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
    """The inverse and log-determinant of any matrix, given their values from `lapack.lu_inverse`."""
    return known


@invert_general.defjvp
def _invert_general_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    out = invert_general(*primals)
    return out, (-out[0] @ tangents[0] @ out[0], jnp.sum(out[0].T * tangents[0]))
