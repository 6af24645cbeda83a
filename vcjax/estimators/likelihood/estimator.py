"""ML and REML."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from vcjax.covariance.assemble import finite
from vcjax.errors import OptionError
from vcjax.estimators.base import Context, Estimate, Result
from vcjax.estimators.likelihood.identifiability import require_identifiable
from vcjax.estimators.stochastic import with_monte_carlo
from vcjax.likelihood.derivatives import KINDS
from vcjax.linalg.tools import Array
from vcjax.model import Model
from vcjax.optimise import driver, problem
from vcjax.optimise.algorithms import Algorithm, choose
from vcjax.optimise.space import Pins, pin, position
from vcjax.runtime.compilation import Program
from vcjax.status import Status

_UNUSABLE = {
    "fix": "The components that fix pins leave no valid covariance: a block is indefinite, or V is singular.",
    "start": "start, with any pinned components, is outside the parameter space or makes V singular.",
}

_maximise = Program(problem.maximise, "restricted", "algorithm")
_stochastic_deviance = Program(problem.stochastic_deviance, "restricted")


def read_options(
    model: Model, algorithm: str, fix: Mapping[str, float] | None, start: Any, max_iter: int | None
) -> tuple[Algorithm, tuple[Pins, Array | None, Array]]:
    chosen = choose(algorithm, model.arrays, model.engine)
    pins = pin(model.arrays.structures, model.names, fix)
    if isinstance(start, Mapping):
        given = {position(name, model.names, "start"): value for name, value in start.items()}
        if lacking := [name for i, name in enumerate(model.names) if i not in given and not pins.mask[i]]:
            raise OptionError(f"start must give every component that is not pinned. It lacks: {', '.join(lacking)}.")
        start = [given.get(i, 0.0) for i in range(len(model.names))]
    start = None if start is None else finite(start, "start", (len(model.names),))
    max_iter = chosen.max_iter if max_iter is None else max_iter
    if not isinstance(max_iter, numbers.Integral) or max_iter < 0:
        raise OptionError(f"max_iter must be a whole number, zero or more, not {max_iter!r}.")
    return chosen, (pins, start, np.int32(min(max_iter, 2**30)))


def estimate(
    model: Model,
    method: str,
    *,
    algorithm: str = "auto",
    fix: Mapping[str, float] | None = None,
    start: Any = None,
    max_iter: int | None = None,
) -> Estimate:
    chosen, settings = read_options(model, algorithm, fix, start, max_iter)
    out = _maximise(model.arrays, model.engine, *settings, restricted=method == "reml", algorithm=chosen)
    return Estimate(out.theta, out.status, -out.deviance / 2, out.iterations, out.mc_error)


def run(
    model: Model,
    method: str,
    context: Context,
    *,
    algorithm: str = "auto",
    fix: Mapping[str, float] | None = None,
    start: Any = None,
    max_iter: int | None = None,
    information: str = "average",
) -> Result:
    """The same iteration as `estimate`, with a log."""
    if information not in KINDS:
        raise OptionError(f"Unknown information {information!r}. Choose from: {', '.join(KINDS)}.")
    restricted = method == "reml"
    chosen, settings = read_options(model, algorithm, fix, start, max_iter)
    prepared, setup = driver.begin(model.arrays, model.engine, settings, restricted, chosen)
    state, effects = setup.state, None
    log: list[dict[str, Any]] = []
    for stretch in driver.iterate(prepared, setup, restricted, chosen):
        state = stretch.state
        for turn in (turn for turn in stretch.turns if turn.accepted):
            if not log:
                require_identifiable(model.names, prepared, setup, np.asarray(stretch.average))
            effects, value = stretch.effects, np.nan if model.engine.stochastic else turn.loglik
            row = {"iteration": len(log), "loglik": value, "decrement": turn.decrement}
            log.append(row | dict(zip(model.names, turn.theta, strict=True)))
            context.progress(
                f"iteration {len(log) - 1}" + ("" if math.isnan(value) else f", log-likelihood {value:.4f}")
            )
    out = driver.conclude(setup, state._replace(memory=None))
    status, covariance = Status(int(out.status)), out.covariance
    if status == Status.NOT_FINITE and (start is not None or settings[0].mask.any()):
        raise OptionError(_UNUSABLE["fix" if start is None else "start"])
    if information != "average" and log:
        covariance = problem.covariance_at(prepared, setup, out.face, state.point.gradient, restricted, information)
    if effects is not None:
        effects = jax.tree.map(np.asarray, effects)
        pairs = zip(effects.random, model.n_levels, setup.coordinates.bases, strict=True)
        effects = effects._replace(random=tuple(u[:n] if B is None else u[:n] @ np.asarray(B).T for u, n, B in pairs))
    value, details, notes = out.deviance, {}, []
    stochastic = model.engine.stochastic and status != Status.SOLVE_FAILED and bool(log)
    if stochastic:
        value, error = _stochastic_deviance(out.face.theta, prepared, restricted=restricted)
        details = {"loglik_monte_carlo_error": float(error) / 2}
        notes.append(f"The log-likelihood has a Monte-Carlo error of {float(error) / 2:.2g}.")
    trusted = status in (Status.CONVERGED, Status.ZERO_RESIDUAL, Status.MAX_ITERATIONS, Status.STALLED)
    result = Result(
        theta=np.asarray(out.theta),
        status=status,
        boundary=np.asarray(out.boundary),
        covariance=np.asarray(covariance) if trusted else None,
        effects=None if status == Status.SOLVE_FAILED else effects,
        loglik=-float(value) / 2 if log and status not in (Status.DEGENERATE, Status.SOLVE_FAILED) else None,
        pinned=settings[0].mask,
        algorithm=chosen.name,
        iterations=int(out.iterations),
        log=log,
        notes=notes,
        details=details,
    )
    return with_monte_carlo(result, out.mc_error, model.names, context.seed) if stochastic else result
