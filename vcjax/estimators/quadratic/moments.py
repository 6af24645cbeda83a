"""The traces and quadratic forms of the minimum-norm estimators, as derivatives of an engine's scalars.

A *direction* is a `Covariances` that stands for a symmetric matrix D. With S = XᵀV⁻¹X,

    WᵀV⁻¹DV⁻¹W = −∂(WᵀV⁻¹W)        tr(V⁻¹DV⁻¹E) = −∂² log|V|        tr(PDPE) = −∂² (log|V| + log|S|).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.covariance.arrays import Arrays, Covariances
from vcjax.covariance.residual import Residual
from vcjax.engines.base import Engine
from vcjax.engines.crossproducts import multiply
from vcjax.engines.elimination import Elimination
from vcjax.engines.iterative.engine import Iterative
from vcjax.likelihood.derivatives import jacobian
from vcjax.likelihood.scalars import Prepared, factorise
from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array, between, product, pytree
from vcjax.optimise.space import pin
from vcjax.optimise.start import Coordinates, find_coordinates


@pytree
class Origin(Engine):
    """The elimination engine expanded to second order about G = 0. There it is exact, and needs no factor."""

    name = "elimination"
    inner: Elimination

    def prepare(self, arrays: Arrays, W: Array) -> Any:
        return self.inner.prepare(arrays, W)

    def factor(self, data: Any, cov: Covariances, restricted: bool) -> None:
        return None

    def logdet(self, data: Any, cov: Covariances, factor: None) -> Array:
        def square(left: Array, blocks: Array, right: Array) -> Array:
            return jnp.sum(product(left, blocks) * product(blocks, right))

        ratios, total = [G / cov.residual[0] for G in cov.terms], data.n_obs * jnp.log(cov.residual[0])
        for G, blocks in zip(ratios, data.products.own, strict=True):
            total += jnp.sum(G * blocks) - square(G, blocks, G) / 2
        for link, blocks in zip(self.inner.pattern.links, data.products.linked, strict=True):
            total -= square(ratios[link.s], blocks, ratios[link.t])
        return total

    def gram(self, data: Any, cov: Covariances, factor: None, a: Array = None, b: Array = None) -> Array:
        products, total = data.products, data.products.WW
        effects = [product(G / cov.residual[0], part) for G, part in zip(cov.terms, products.with_W, strict=True)]
        pulled = multiply(self.inner.pattern.links, products, effects)
        for u, first, second in zip(effects, products.with_W, pulled, strict=True):
            total -= jnp.tensordot(u, first - second, ((0, 1), (0, 1)))
        return between(a, total, b) / cov.residual[0]

    def hessian_flops(self, arrays: Arrays) -> float:
        return 100.0 * len(arrays.y)


def at_origin(arrays: Arrays, engine: Engine) -> tuple[Arrays, Engine, Covariances]:
    """Prior 0: no random effects and independent residuals. A model without a residual is given one."""
    if arrays.residual is None:
        arrays = replace(arrays, residual=Residual())
    assert arrays.residual is not None
    if type(engine) is Elimination and arrays.residual.is_scalar and all(t.precision is None for t in arrays.terms):
        engine = Origin(engine)
    structure = arrays.residual.structure
    zeros = tuple(jnp.zeros((term.structure.size,) * 2) for term in arrays.terms)
    return arrays, engine, Covariances(zeros, arrays.residual.entries(structure.start(jnp.ones(structure.size))))


def unit_prior(arrays: Arrays) -> Array:
    """Prior 1: variances of one, and no covariance."""
    return jnp.concatenate([structure.start(jnp.ones(structure.size)) for structure in arrays.structures])


def coordinates_of(arrays: Arrays) -> Coordinates:
    """Those in which random slopes are centred and scaled."""
    names = [str(i) for i in range(sum(structure.count for structure in arrays.structures))]
    return find_coordinates(arrays, pin(arrays.structures, names, None))


def in_coordinates(coordinates: Coordinates, cov: Covariances) -> Covariances:
    terms = list(cov.terms)
    for i, basis in enumerate(coordinates.bases):
        if basis is not None:
            undo = lapack.backward(basis.T, jnp.eye(len(basis)))
            terms[i] = undo @ terms[i] @ undo.T
    return cov._replace(terms=tuple(terms))


def directions_along(arrays: Arrays, moves: Array) -> Covariances:
    """∂V along each row of `moves`, stacked on a first axis."""
    return jax.vmap(lambda move: jax.jvp(arrays.covariances, (unit_prior(arrays),), (move,))[1])(moves)


def combine(weights: Array, directions: Covariances) -> Covariances:
    return jax.tree.map(lambda stack: jnp.tensordot(weights, stack, 1), directions)


class Moments(NamedTuple):
    """Traces have a row for every direction, and a column for each of the first few."""

    gram: Array  # WᵀV⁻¹W
    inverse: Array  # S⁻¹
    forms: Array  # WᵀV⁻¹DV⁻¹W for each direction
    plain: Array  # tr(V⁻¹DV⁻¹E)
    absorbed: Array  # the same with V⁻¹ − V⁻¹XJXᵀV⁻¹ for V⁻¹

    def through_fixed(self, middle: Array) -> Array:
        """tr(MDME), for M = V⁻¹X middle XᵀV⁻¹."""
        halves = middle @ self.forms[:, :-1, :-1]
        return jnp.einsum("iab,jba->ij", halves, halves[: self.plain.shape[1]])

    @property
    def scale(self) -> Array:
        """The size of each direction before the fixed effects take their share, to judge what is left of it."""
        squares = jnp.maximum(jnp.diag(self.absorbed), jnp.diag(self.through_fixed(self.inverse)))
        return lax.stop_gradient(jnp.sqrt(jnp.where(squares == 0, 1, jnp.abs(squares))))


def rough_traces(prepared: Prepared, engine: Iterative, directions: Covariances) -> tuple[Array, ...]:
    """Roughly tr(DE), tr(DNE) and tr(NDNE), where N projects X out.

    As Gram matrices they have the right null spaces, which the engine's own estimates do not.
    """
    present, X = (prepared.arrays.weights > 0)[:, None], prepared.data.W[:, :-1]
    inverse = dense.invert(X.T @ X)[0]

    def project(x: Array) -> Array:
        return x - X @ (inverse @ (X.T @ x))

    z = jax.random.normal(jax.random.key(0), (len(X), 1)) * present
    both = jnp.concatenate([z, project(z)], axis=1)
    images = jax.vmap(lambda direction: engine.times(prepared.data, direction, both) * present)(directions)
    plain, invariant = images[..., 0], images[..., 1]
    return tuple(x.T @ x for x in (plain.T, project(plain.T), project(invariant.T)))


def moments(
    prepared: Prepared,
    base: Covariances,
    directions: Covariances,
    columns: int,
    restricted: bool,
    absorb: Callable[[Array, Array], Array] | None = None,
) -> Moments:
    """At V = `base`. J is `absorb(S, S⁻¹)`, or S⁻¹. If `restricted`, only what is invariant to Xβ has a meaning."""
    arrays, engine, data = prepared[:3]
    factor = factorise(prepared, base, restricted)
    zero, flops = jnp.zeros(len(jax.tree.leaves(directions)[0])), engine.hessian_flops(arrays)

    def moved(delta: Array) -> Covariances:
        return jax.tree.map(jnp.add, base, combine(delta, directions))

    def gram(delta: Array) -> Array:
        return engine.gram(data, moved(delta), factor)

    def hessian(scalar: Callable[[Array], Array]) -> Array:
        return jacobian(lambda head: jax.grad(scalar)(zero.at[:columns].set(head)), zero[:columns], flops)[1].T

    value, slopes = jacobian(gram, zero, flops)
    inverse = dense.invert(value[:-1, :-1])[0]
    J = inverse if absorb is None else absorb(value[:-1, :-1], inverse)
    plain = -hessian(lambda delta: engine.logdet(data, moved(delta), factor))
    out = Moments(value, inverse, -slopes, plain, plain)
    if absorb is None and isinstance(engine, Iterative):
        first = jax.tree.map(lambda stack: stack[:columns], directions)
        sizes, _, left = rough_traces(*lax.stop_gradient((prepared, engine, first)))
        singular = regular_inverse(left, jnp.sqrt(jnp.where(jnp.diag(sizes) > 0, jnp.diag(sizes), 1)))[1]
        traces = -hessian(lambda delta: engine.projected(data, moved(delta), factor))
        return out._replace(absorbed=jnp.where(singular, 0, traces))  # lest noise make them look regular
    return out._replace(absorbed=plain + out.through_fixed(J) - hessian(lambda d: jnp.sum(J * gram(d)[:-1, :-1])))


def regular_inverse(traces: Array, scale: Array) -> tuple[Array, Array]:
    """The inverse of a matrix of traces, and whether it is singular to rounding."""
    scaled = (traces + traces.T) / (2 * scale * scale[:, None])
    finite = jnp.all(jnp.isfinite(scaled))
    singular = finite & (lapack.eigh(jnp.where(finite, scaled, 0))[0][0] < jnp.finfo(scaled.dtype).eps ** 0.66)
    return dense.invert(scaled)[0] / scale / scale[:, None], singular
