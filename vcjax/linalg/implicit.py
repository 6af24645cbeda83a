"""Solves and bilinear forms with a matrix known only by its products and by one factorisation of its value.

The derivatives need products with the tangent of the matrix and solves with the same factor. The factorisation
itself is never differentiated, which is what makes the average information cheap.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.linalg.tools import Array, partial_jvp


class Operator(NamedTuple):
    """A matrix A that is symmetric in value, though its tangents need not be."""

    apply: Callable[[Any, Array], Array]  # (parameters, x) → Ax
    solve: Callable[[Any, Array], Array]  # (factor, b) → A⁻¹b


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solution(operator: Operator, parameters: Any, b: Array, factor: Any, known: Array) -> Array:
    """A⁻¹b, whose value is `known`, with derivatives of any order in the parameters and in b."""
    return known


def _solution_jvp(operator: Operator, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, b, factor, _ = primals
    x = solution(operator, *primals)
    change = partial_jvp(lambda args: args[1] - operator.apply(args[0], x), (parameters, b), tuple(tangents[:2]))

    def solve(_: Any, rhs: Array) -> Array:
        return operator.solve(factor, rhs)

    return x, lax.custom_linear_solve(partial(operator.apply, parameters), change, solve, transpose_solve=solve)


solution.defjvp(_solution_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _stationary(x: Array) -> Array:
    """x, for use in an expression that is stationary in x: constant for the first derivative, but not for later ones."""
    return x


def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    return primals[0], jax.custom_derivatives.zero_from_primal(primals[0], symbolic_zeros=True)


_stationary.defjvp(_stationary_jvp, symbolic_zeros=True)


def inverse_form(apply: Callable[[Array], Array], a: Array, b: Array, left: Array, right: Array) -> Array:
    """aᵀA⁻¹b, given the solutions left = A⁻ᵀa and right = A⁻¹b.

    Written as aᵀright + leftᵀ(b − A right), it is stationary in both. So their rounding errors enter squared, and a
    first derivative needs no further solve.
    """
    left, right = _stationary(left), _stationary(right)
    return jnp.tensordot(a, right, (0, 0)) + jnp.tensordot(left, b - apply(right), (0, 0))
