"""The coordinates that the iteration works in, and where it starts."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from vcjax.covariance.arrays import Arrays, Term, spans
from vcjax.covariance.roots import MarkerRoot
from vcjax.covariance.structures import Diagonal, Structure, Unstructured
from vcjax.likelihood.scalars import Prepared
from vcjax.linalg import dense, lapack
from vcjax.linalg.tools import Array, product, sum_at, take
from vcjax.optimise.space import Pins, Space, kinds_of
from vcjax.optimise.subproblem import is_inside


class Coordinates(NamedTuple):
    """θ = `forward` @ φ, where φ are the components for slopes that were centred and scaled.

    With a covariate such as a calendar year, the intercept and slope are almost perfectly correlated, and their
    covariance matrix would lose most of its digits.
    """

    bases: tuple[Array | None, ...]  # of each term's columns
    forward: Array
    backward: Array

    def apply(self, arrays: Arrays) -> Arrays:
        pairs = zip(arrays.terms, self.bases, strict=True)
        return replace(
            arrays, terms=tuple(t if B is None else replace(t, values=product(t.values, B)) for t, B in pairs)
        )


def find_coordinates(arrays: Arrays, pins: Pins) -> Coordinates:
    arrays = lax.stop_gradient(arrays)
    bases: list[Array] = []
    forward, backward = [], []
    for term, (structure, span) in zip((*arrays.terms, None), spans(arrays.structures), strict=False):
        if term is None or term.kernel is not None or not isinstance(structure, Unstructured):
            bases.append(None)
            forward.append(jnp.eye(structure.count))
            backward.append(jnp.eye(structure.count))
            continue
        z = (term.values * (arrays.weights > 0)[:, None, None]).reshape(-1, structure.size)
        moments, identity = z.T @ z / arrays.n_obs, jnp.eye(structure.size)
        lower = lapack.cholesky(moments + 100 * jnp.finfo(z.dtype).eps * jnp.diag(jnp.diag(moments)))
        lower = jnp.where(jnp.all(jnp.isfinite(lower)) & ~jnp.any(pins.mask[span]), lower, identity)
        bases.append(lapack.forward(lower, identity).T)
        units = jax.vmap(structure.matrix)(jnp.eye(structure.count))
        for out, B in ((forward, bases[-1]), (backward, lower.T)):
            out.append((B @ units @ B.T)[:, *structure.cells()].T)
    return Coordinates(tuple(bases[: len(arrays.terms)]), block_diag(*forward), block_diag(*backward))


def _prior_variances(term: Term, present: Array) -> Array:
    """The typical diagonal of the term's relationship."""
    if isinstance(term.kernel, MarkerRoot):
        return jnp.sum(term.kernel.scale**2 * term.kernel.mean * (1 - term.kernel.mean / 2))
    if term.kernel is not None:
        return jnp.sum(jnp.abs(take(jnp.diag(term.kernel), term.index)) * present) / jnp.sum(present)
    if (q := term.precision) is not None:
        return jnp.exp(q.logdet / term.count)
    return jnp.ones(())


def _scale(structure: Structure, variances: Array) -> Array:
    if isinstance(structure, Unstructured):
        return jnp.sqrt(jnp.multiply(*(variances[side] for side in structure.cells())))
    if isinstance(structure, Diagonal):
        return variances
    return jnp.where(kinds_of([structure]) == "parameter", 1, jnp.mean(variances))


def _shares(arrays: Arrays, squares: Array) -> tuple[Array, Array]:
    """A start that splits the least-squares residual variance equally, and the size of each component."""
    assert arrays.residual is not None
    weights, share, all_variances = arrays.weights, 1 / len(arrays.structures), []
    overall = jnp.sum(squares) / jnp.sum(weights)
    for term in arrays.terms:
        load = jnp.sum(term.values**2, axis=1)
        local = (squares @ load) / (weights @ load)
        local = jnp.where(local > 0, local, overall)
        typical = weights @ load / jnp.sum(weights) * load.shape[1] * _prior_variances(term, weights[:, None] > 0)
        all_variances.append(share * local / jnp.where(typical > 0, typical, 1))
    overall = jnp.sum(squares)[None] / arrays.n_obs
    if (column := arrays.residual.column) is not None:
        k = arrays.residual.structure.size
        local = sum_at(k, column, squares) / sum_at(k, column, (weights > 0).astype(squares.dtype))
        overall = jnp.where(local > 0, local, overall)
    all_variances.append(share * overall)
    pairs = list(zip(arrays.structures, all_variances, strict=True))
    return jnp.concatenate([s.start(v) for s, v in pairs]), jnp.concatenate([_scale(s, v) for s, v in pairs])


def _general(arrays: Arrays, variance: Array) -> tuple[Array, Array]:
    """The same for V = Σ θᵢVᵢ: equal shares by trace, or failing that the V nearest to a multiple of the identity."""
    matrices, n = [term.kernel for term in arrays.terms], len(arrays.y)
    traces = jnp.array([jnp.trace(V) for V in matrices])
    products = jnp.array([[jnp.vdot(U, V) for U in matrices] for V in matrices])
    norms = jnp.sqrt(jnp.diag(products))
    norms = jnp.where(norms > 0, norms, 1)
    definite = jnp.abs(traces) >= 0.999 * norms  # as it is for every semi-definite matrix
    equal = jnp.where(definite, n / (jnp.where(definite, traces, 1) * jnp.sum(definite)), 0)
    ridged = products / norms / norms[:, None] + 1e-10 * jnp.eye(len(norms))
    nearest = dense.invert(ridged)[0] @ (traces / norms) / norms
    sound = jnp.all(jnp.isfinite(lapack.cholesky(sum(c * V for c, V in zip(equal, matrices, strict=True)))))
    return variance * jnp.where(sound, equal, nearest), variance * np.sqrt(n) / norms


def make_space(arrays: Arrays, rest: Array, pins: Pins, guarded: bool) -> Space:
    """The parameter space, whose `interior` is the default start. `rest` is y less its least-squares fit."""
    squares = arrays.weights * rest**2
    if arrays.residual is None:
        start, scale = _general(arrays, jnp.sum(squares) / jnp.sum(arrays.weights))
    else:
        start, scale = _shares(arrays, squares)
    start = jnp.where(pins.mask, pins.values, start)
    space = Space(arrays.structures, arrays.residual is not None, guarded, pins, start, scale)
    if space.is_box:
        return space
    # Pinned covariances may need larger variances than the data suggest.
    growth = jnp.where(space.free & (kinds_of(space.structures) == "variance"), 4.0, 1.0)
    start = lax.while_loop(
        lambda state: ~is_inside(space, state[0]) & (state[1] < 60) & jnp.any(pins.mask),
        lambda state: (state[0] * growth, state[1] + 1),
        (start, 0),
    )[0]
    return replace(space, interior=start)


def best_start(prepared: Prepared, space: Space) -> Array:
    """Moment estimates, drawn inside the parameter space, where the engine offers them; else the default start."""
    arrays, default = prepared.arrays, space.interior
    cov, pull_back = jax.vjp(arrays.covariances, default)
    if not all(s.linear for s in arrays.structures) or prepared.engine.moment_residuals(prepared.data, cov) is None:
        return default

    def equations(move: Array) -> tuple[Array, Array]:
        residuals = prepared.engine.moment_residuals(prepared.data, arrays.covariances(default + space.scale * move))
        out = jnp.where(space.free, pull_back(residuals)[0], move)
        return out, out

    slope, value = jax.jacfwd(equations, has_aux=True)(jnp.zeros_like(default))
    sizes = jnp.max(jnp.abs(slope), axis=1)
    theta = default - space.scale * (lapack.lu_inverse(slope / sizes[:, None])[0] @ (value / sizes))
    floor = prepared.engine.moment_floor * default
    theta = jnp.where(kinds_of(space.structures) == "variance", jnp.maximum(theta, floor), theta)
    theta = jnp.where(space.free, theta, default)
    blends = theta + jnp.array([0, 0.01, 0.1, 0.5])[:, None] * (default - theta)
    inside = jax.vmap(lambda blend: is_inside(space, blend))(blends)
    return jnp.where(jnp.any(inside), blends[jnp.argmax(inside)], default)
