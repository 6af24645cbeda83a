"""The general procedure: one equation r(γ) = ûᵀA⁻¹ũ / ũᵀA⁻¹ũ = 1 for each variance ratio γ.

Newton's method runs on g·(r − 1) as a function of g = 1 + γ·(records in a level). That is linear in the balanced
one-way model, and it does not tend to zero as γ grows, where r − 1 has a spurious root with one record to an animal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vcjax.engines.base import Engine
from vcjax.estimators.method_r.procedure import (
    RUNNING,
    Case,
    Procedure,
    Regression,
    Root,
    regression,
    root,
    scales,
)
from vcjax.linalg import lapack
from vcjax.linalg.types import Count, Flag, Scalar, Square, Vector
from vcjax.status import Status

_LONGEST = 2.5  # step in log g
_MAX_ITER = 100


class _State(NamedTuple):
    x: Vector  # log g
    last: Vector
    radius: Scalar
    status: Count
    steps: Count


def limits(loads: Vector, engine: Engine) -> tuple[Vector, Vector]:
    """The ratios that stand for zero and for infinity. Beyond them the sign of r − 1 is lost in the solves' errors."""
    eps = jnp.finfo(loads.dtype).eps
    return eps**0.5 / loads, eps ** (-0.2 if engine.solve_tolerance else -0.36) / loads


def to_ratios(value: Vector, units: Vector, highest: Vector | float) -> Vector:
    """From γ/(1 + γ), free of units, to a finite γ."""
    return jnp.where(value < 1, value / jnp.where(value < 1, 1 - value, 1) / units, highest)


def _excess(out: Regression) -> tuple[Vector, Vector]:
    cross, own = (jnp.concatenate([jnp.diag(block) for block in blocks]) for blocks in (out.cross, out.own))
    return cross / own - 1, own


def _least_pivot(excess: Vector) -> Vector:
    return jnp.abs(excess) / jnp.where(excess > 0, jnp.expm1(_LONGEST), 1.0) + jnp.finfo(excess.dtype).tiny ** 0.5


def _newton(matrix: Square, excess: Vector) -> tuple[Vector, Flag]:
    """The relative change in g, by elimination, and whether every pivot was safely positive.

    A pivot is the rate at which one r falls while the earlier equations are kept solved. If all are positive, each r
    crosses one from above, as it must at a true root. If not, each ratio just moves as its own r − 1 says.
    """
    rows, sound = list(jnp.concatenate([matrix, excess[:, None]], axis=1)), jnp.array(True)
    for j in range(len(rows)):
        sound &= rows[j][j] > _least_pivot(rows[j][-1])
        unit = rows[j] / rows[j][j]
        rows = [unit if i == j else row - row[j] * unit for i, row in enumerate(rows)]
    return jnp.where(sound, jnp.stack(rows)[:, -1], excess / jnp.maximum(jnp.diag(matrix), _least_pivot(excess))), sound


def _is_flat(slope: Square) -> Flag:
    """Whether some combination of the ratios leaves every r as it is."""
    sizes, least = jnp.max(jnp.abs(slope), axis=1), jnp.finfo(slope.dtype).eps ** 0.6
    return (jnp.min(sizes) < least) | ~(jnp.max(jnp.abs(lapack.lu_inverse(slope / sizes[:, None])[0])) < 1 / least)


@dataclass(frozen=True)
class Ratios(Procedure):
    def equations(self, value: Vector, case: Case) -> Vector:
        units, loads = scales(case.arrays)
        lowest, highest = limits(loads, case.engine)
        ratios = jnp.where(value > 0, to_ratios(value, units, highest), lowest)
        return _excess(regression(case)[0](jnp.append(ratios, 1)))[0]

    def solve(self, case: Case, start: Vector) -> Root:
        (at, whole), (units, loads) = regression(case), scales(case.arrays)
        low, high = (jnp.log1p(limit * loads) for limit in limits(loads, case.engine))
        eps = jnp.finfo(loads.dtype).eps
        tolerance = max(eps**0.33, case.engine.solve_tolerance**0.5)  # the last step leaves about its square

        def excess(x: Vector) -> tuple[Vector, tuple[Vector, Vector]]:
            out = _excess(at(jnp.append(jnp.expm1(x) / loads, 1)))
            return out[0], out

        def iteration(state: _State) -> _State:
            x, first = state.x, state.steps == 0
            slope, (r, own) = jax.jacfwd(excess, has_aux=True)(x)
            held = ((x <= low) & (r < 0)) | ((x >= high) & (r > 0))
            matrix = jnp.where(held | held[:, None], jnp.eye(len(x)), -slope - jnp.diag(r))
            change, sound = _newton(matrix, jnp.where(held, 0, r))
            step = jnp.clip(x + jnp.log1p(jnp.maximum(change, jnp.expm1(-_LONGEST))), low, high) - x
            # Halving at each reversal is bisection, where Newton's steps would go back and forth.
            back = step @ state.last < 0
            radius = jnp.where(back, jnp.max(jnp.abs(state.last)) / 2, jnp.minimum(1.4 * state.radius, _LONGEST))
            length = jnp.max(jnp.abs(step))
            done = sound & (jnp.max(jnp.abs(change)) < tolerance)
            step = jnp.where(done | (length <= radius), step, step * radius / length)
            vanished = jnp.any(own * loads / jnp.expm1(-x) ** 2 <= eps**1.3 * whole.variance * whole.df)  # ũ = 0
            status = jnp.select(
                [~jnp.all(jnp.isfinite(own)), first & (vanished | _is_flat(slope)), ~jnp.all(jnp.isfinite(step)), done],
                [case.engine.failure, Status.NOT_IDENTIFIABLE, case.engine.failure, Status.CONVERGED],
                jnp.where(state.steps >= _MAX_ITER, Status.MAX_ITERATIONS, RUNNING),
            )
            moved = jnp.where(x + step < low + eps**0.75, low, jnp.where(x + step > high - eps**0.75, high, x + step))
            return _State(moved, step, radius, status.astype(jnp.int32), state.steps + 1)

        usable = (start > 0) & (start < 1)
        x = jnp.log1p(to_ratios(jnp.where(usable, start, 0.5), units, 0) * loads)
        x = jnp.where(usable, x, jnp.clip(x, 0.1, high / 2))
        state = _State(x, jnp.zeros_like(x), jnp.asarray(_LONGEST, x.dtype), jnp.int32(RUNNING), jnp.int32(0))
        state = lax.while_loop(lambda state: state.status == RUNNING, iteration, state)
        ratios = jnp.expm1(state.x) / loads * units
        value = jnp.where(state.x <= low, 0, jnp.where(state.x >= high, 1, ratios / (1 + ratios)))
        return root(value, state.status, (value == 0) | (value == 1), state.steps)
