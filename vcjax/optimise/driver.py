"""The iteration driven from Python, so that it can be logged, watched and interrupted.

A large model makes two calls for each turn, because the step's many tiny operations need no optimised code. A small
one makes many turns in one call, which would otherwise cost more than the turn.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vcjax.covariance.arrays import Arrays
from vcjax.engines.base import Engine
from vcjax.likelihood.effects import Effects, effects_from
from vcjax.likelihood.scalars import Prepared
from vcjax.linalg.tools import Array
from vcjax.optimise import loop, problem
from vcjax.optimise.algorithms import Algorithm, Point
from vcjax.runtime.compilation import Program, SharingProgram, is_small, jitted, shapes_of

_TURNS = 32  # in one call
_BRIEF = 2e9  # `hessian_flops` up to which that many turns are over in a second or two
_FEW_SCATTERS = 1.2e7  # up to which a lean program loses less in eight turns than it saves in compiling

set_up = SharingProgram(problem.set_up)
conclude = Program(problem.conclude)


class Turn(NamedTuple):
    """What the log needs of one evaluation."""

    status: int
    accepted: bool
    decrement: float
    loglik: float
    theta: list[float]  # in the model's own coordinates


class Stretch(NamedTuple):
    turns: list[Turn]
    state: loop.State  # after them
    effects: Effects  # at the last accepted one, if there is one
    average: Array  # at the start, if that is among them


def _measure(theta: Array, prepared: Prepared, restricted: bool, algorithm: Algorithm) -> tuple[Point, Effects]:
    point, evaluation = problem.measure(theta, prepared, restricted, algorithm)
    return point, effects_from(theta, prepared, evaluation.factor, evaluation.scalars)


_MEASURES = {lean: Program(_measure, "restricted", "algorithm", lean=lean) for lean in (False, True)}


@jitted("algorithm")
def _advance(
    setup: problem.Setup, state: loop.State, point: Point, algorithm: Algorithm
) -> tuple[loop.State, Array, Array]:
    state = loop.advance(algorithm, setup.space, setup.settings, state, point)
    # One array is quicker to fetch than five.
    numbers = jnp.array([state.status, state.accepted, state.step.decrement, -point.deviance / 2])
    return state, state.trial, jnp.concatenate([numbers, setup.coordinates.forward @ point.theta])


@jitted("restricted", "algorithm")
def _several(
    prepared: Prepared, setup: problem.Setup, state: loop.State, restricted: bool, algorithm: Algorithm
) -> tuple[Array, loop.State, Effects, Array]:
    """The news of up to `_TURNS` turns, in rows that begin with NaN once the iteration has ended; then as `Stretch`."""

    # As a program, so that it is traced once for its shapes and the loop.
    measure = partial(_measure_for(prepared.engine), prepared=prepared, restricted=restricted, algorithm=algorithm)

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, news, before, effects, average = carry
        point, found = measure(before.trial)
        state, _, row = _advance(setup, before, point, algorithm=algorithm)
        effects = jax.tree.map(lambda new, old: jnp.where(state.accepted, new, old), found, effects)
        average = jnp.where(before.iteration < 0, point.average, average)
        return count + 1, lax.dynamic_update_index_in_dim(news, row, count, 0), state, effects, average

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(measure, state.target)[1])
    first = 0, jnp.full((_TURNS, 4 + len(state.target)), jnp.nan), state, nothing, state.point.average
    return lax.while_loop(lambda carry: (carry[0] < _TURNS) & (carry[2].status == loop.RUNNING), turn, first)[1:]


def _turns(news: Array) -> list[Turn]:
    rows = np.atleast_2d(news)
    return [Turn(int(row[0]), bool(row[1]), row[2], row[3], row[4:]) for row in rows[~np.isnan(rows[:, 0])].tolist()]


def _is_brief(arrays: Arrays, engine: Engine, *more: Any) -> bool:
    return is_small((arrays, engine, more)) and engine.hessian_flops(arrays) <= _BRIEF


def _measure_for(engine: Engine) -> Program[tuple[Point, Effects]]:
    return _MEASURES[engine.scatters <= _FEW_SCATTERS]


@lru_cache(maxsize=256)
def _compile_ahead(tree: Any, shapes: tuple[Any, ...], restricted: bool, algorithm: Algorithm) -> None:
    """Tracing keeps only one core busy, so each program compiles while the later ones are traced."""
    arrays, engine, *settings = tree.unflatten(shapes)
    with ThreadPoolExecutor(2) as pool:
        prepared, setup = set_up.compile_ahead(pool, arrays, engine, *settings)
        options = {"restricted": restricted, "algorithm": algorithm}
        point, _ = _measure_for(engine).compile_ahead(pool, setup.state.target, prepared, **options)
        state = jax.eval_shape(partial(loop.with_memory, algorithm=algorithm), setup.state)
        state = _advance.compile_ahead(pool, setup, state, point, algorithm=algorithm)[0]
        conclude.compile_ahead(pool, setup, state._replace(memory=None))


def begin(
    arrays: Arrays, engine: Engine, settings: tuple[Any, ...], restricted: bool, algorithm: Algorithm
) -> tuple[Prepared, problem.Setup]:
    """`set_up`, with a large model's arrays sent to the device once."""
    if _is_brief(arrays, engine):
        return set_up(arrays, engine, *settings)
    inputs = jax.device_put((arrays, engine, *settings))
    # A stochastic engine's arrays may be sharded, which shapes do not show.
    if not engine.stochastic:
        shapes, tree = jax.tree.flatten(shapes_of(inputs))
        _compile_ahead(tree, tuple(shapes), restricted, algorithm)
    return set_up(*inputs)


def iterate(prepared: Prepared, setup: problem.Setup, restricted: bool, algorithm: Algorithm) -> Iterator[Stretch]:
    """The turns until the iteration ends, a few at a time."""
    state, trial = loop.with_memory(setup.state, algorithm), setup.state.target
    brief, measure = _is_brief(*prepared), _measure_for(prepared.engine)
    running = brief or int(state.status) == loop.RUNNING
    while running:
        if brief:
            news, state, effects, average = _several(prepared, setup, state, restricted=restricted, algorithm=algorithm)
        else:
            point, effects = measure(trial, prepared, restricted=restricted, algorithm=algorithm)
            (state, trial, news), average = _advance(setup, state, point, algorithm=algorithm), point.average
        turns = _turns(news)
        yield Stretch(turns, state, effects, average)
        running = bool(turns) and turns[-1].status == loop.RUNNING
