"""`vcjax.fit`: from a formula and a table to a `Fit`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from vcjax.api.fit import Fit
from vcjax.design.types import Design
from vcjax.engines.iterative.plan import Settings
from vcjax.errors import ConvergenceWarning, FormulaError, OptionError, TooLargeError
from vcjax.estimators.base import Context, find
from vcjax.inference.freedom import check_choice
from vcjax.model import Model, from_design, make_design
from vcjax.runtime.progress import progress as progress_line
from vcjax.status import Status

_DENSE_ROWS = 8_000  # up to which a fit moves to the dense engine by itself, to reach a residual variance of zero


def pins_residual_at_zero(model: Model, fix: Any) -> bool:
    structure = model.arrays.structures[-1]
    own = zip(model.names[-structure.count :], structure.kinds(), strict=True)
    return isinstance(fix, Mapping) and any(kind == "variance" and fix.get(name) == 0 for name, kind in own)


def fit_design(
    design: Design,
    method: str,
    engine: str,
    seed: int,
    show: bool | None,
    options: dict[str, Any],
    settings: Settings | None = None,
) -> Fit:
    """Fit a design that is already built. `options` are the method's own."""
    run, settings = find(method, "run", options), settings or Settings(seed)
    with jax.enable_x64(), progress_line("Fitting", show) as update:
        context = Context(design, seed, update)
        model = from_design(design, engine, True, settings)
        if pins_residual_at_zero(model, options.get("fix")) and not model.engine.allows_zero_residual:
            if engine != "auto":
                raise OptionError(f"The {engine} engine cannot hold a residual variance at zero. Use engine='dense'.")
            try:
                model = from_design(design, "dense")
            except TooLargeError:
                raise TooLargeError(
                    f"Only the dense engine can hold a residual variance at zero, and {len(design.y):,} rows are too "
                    "many for it in the memory budget. Pin it at a small positive value, or raise VCJAX_MEMORY_GB."
                ) from None
        result = run(model, method, context, **options)
        if result.status == Status.ZERO_RESIDUAL and engine == "auto" and len(design.y) <= _DENSE_ROWS:
            try:
                model = from_design(design, "dense")
            except TooLargeError:
                pass  # the status stands, and says what it means
            else:
                result = run(model, method, context, **options | {"start": result.theta})
    return Fit(design, method, model.names, model.engine_name, result, options, model, settings=settings)


def fit(
    formula: str,
    data: Any,
    method: str = "reml",
    *,
    algorithm: str = "auto",
    engine: str = "auto",
    weights: Any = None,
    fix: Mapping[str, float] | None = None,
    relationship: Mapping[str, Any] | None = None,
    residual: str | None = None,
    prior: Any = None,
    seed: int = 0,
    df: str = "auto",
    probes: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit a linear mixed model to a pandas or polars table, or a dict of columns, in float64.

    Bad input raises a `VcjaxError`. A fit that ends other than converged gives a `ConvergenceWarning`, and says so in
    `Fit.status`. docs/api.md describes the arguments; `options` are the method's own.
    """
    options |= {"fix": fix or None if isinstance(fix, Mapping) else fix, "prior": prior}
    options["algorithm"] = None if algorithm == "auto" else algorithm
    options = {name: value for name, value in options.items() if value is not None}
    find(method, "run", options)
    check_choice(df, method)
    design = make_design(formula, data, weights, relationship, residual)
    if not design.responses:
        raise FormulaError("The formula has no response. Write it as in 'y ~ x + (1 | g)'.")
    fitted = fit_design(design, method, engine, seed, progress, options, Settings(seed, probes, devices))
    fitted.requested_df = df
    if not fitted.converged:
        warnings.warn(f"The fit ended as {fitted.status}. {fitted.message}", ConvergenceWarning, stacklevel=2)
    return fitted
