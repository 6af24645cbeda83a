"""The tables of intervals for components, and for sums of them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from vcjax.covariance.arrays import spans
from vcjax.covariance.assemble import design_structures
from vcjax.covariance.structures import Unstructured
from vcjax.errors import ConvergenceWarning, IdentifiabilityError, ModelError, OptionError
from vcjax.estimators.base import Context, Result
from vcjax.estimators.likelihood import estimator as likelihood
from vcjax.estimators.settings import whole
from vcjax.inference import intervals as formulas
from vcjax.inference.checks import AT_OPTIMUM, require_likelihood
from vcjax.inference.profile import Profile, ProfileFailed
from vcjax.model import Model
from vcjax.optimise.space import bounds_of, kinds_of, position
from vcjax.status import Status

if TYPE_CHECKING:
    from vcjax.api.fit import Fit

KINDS = ("profile", "satterthwaite", "wald", "bootstrap")
_WARM_START_ROWS = 20_000  # from which the iterations that a warm start saves repay compiling it


def covariance_of(fit: "Fit", what: str) -> np.ndarray:
    if fit.result.covariance is None:
        raise ModelError(f"{what} needs standard errors of the components, and this {fit.method} fit has none.")
    return fit.result.covariance


def chosen(fit: "Fit", names: str | Sequence[str] | None) -> list[str]:
    wanted = fit.names if names is None else [names] if isinstance(names, str) else names
    return [fit.names[position(name, fit.names, "names")] for name in wanted]


def _centred_for(fit: "Fit", i: int) -> Model:
    """The model with centred slopes and the same component i, since the optimiser cannot centre a pinned block.

    An effect is unchanged if its column is made orthogonal to the term's others, and those are recoded.
    """
    pinned = fit.components["pinned"].to_numpy()
    for t, (term, (structure, span)) in enumerate(
        zip(fit.design.terms, spans(design_structures(fit.design)), strict=False)
    ):
        j, plain = i - span.start, term.values.shape[1] == 1 and fit.model.arrays.terms[t].kernel is None
        if isinstance(structure, Unstructured) and 0 <= j < structure.size and plain and not pinned[span].any():
            own, others = term.values[:, 0, j], np.linalg.qr(np.delete(term.values[:, 0], j, axis=1))[0]
            return fit.model.with_slopes(
                t, np.insert(others * np.sqrt(len(own)), j, own - others @ (own @ others), axis=1)
            )
    return fit.model


def new_profile(fit: "Fit", name: str) -> Profile:
    structures, row, i = design_structures(fit.design), fit.components.loc[name], fit.names.index(name)
    lower, upper = (float(limits[i]) for limits in bounds_of(structures))
    lower = 0.0 if kinds_of(structures)[i] == "variance" else lower
    step = row["se"]
    if not step > 0:
        setup = fit._local.setup
        scale = np.abs(np.asarray(setup.coordinates.forward))[i] @ np.asarray(setup.space.scale)
        step = max(scale / np.sqrt(fit.n_obs), abs(row["estimate"]) / 10)
    # Pinning one cell of a matrix can leave the other estimates outside the parameter space.
    warm = fit.n_obs >= _WARM_START_ROWS and all(structure.bounds() is not None for structure in structures)
    algorithm, model = fit.options.get("algorithm", "auto"), _centred_for(fit, i)

    def refit(value: float) -> Result | None:
        fix, context = {**fit.options.get("fix", {}), name: value}, Context(fit.design, 0, lambda text: None)
        start = fit.theta if warm else None
        try:
            with jax.enable_x64():
                return likelihood.run(model, fit.method, context, algorithm=algorithm, fix=fix, start=start)
        except OptionError:
            return None
        except IdentifiabilityError:
            raise ProfileFailed(
                "with it pinned the fit is ill-conditioned, which centring the slopes may cure"
            ) from None

    assert fit.loglik is not None
    return Profile(refit, fit.loglik, float(row["estimate"]), float(step), (lower, upper))


def _profile_of(fit: "Fit", name: str) -> Profile:
    return fit._once(("profile", name), lambda: new_profile(fit, name))


def _warn_of(name: str, failure: ProfileFailed) -> None:
    warnings.warn(f"The profile of {name} is incomplete: {failure}.", ConvergenceWarning, stacklevel=5)


def _profile_limit(fit: "Fit", name: str, side: int, level: float) -> float:
    try:
        return _profile_of(fit, name).limit(side, level)
    except ProfileFailed as failure:
        _warn_of(name, failure)
        return np.nan


def profile(fit: "Fit", names: str | Sequence[str] | None, points: int, level: float) -> pd.DataFrame:
    require_likelihood(fit, "A profile")
    formulas.check_level(level)
    points, pinned = whole(points, "points", 3, 10_000), fit.components["pinned"]
    rows: list[tuple[str, float, float]] = []
    for name in chosen(fit, names):
        try:
            if not pinned[name]:
                rows += [(name, *pair) for pair in zip(*_profile_of(fit, name).curve(points, level), strict=True)]
        except ProfileFailed as failure:
            _warn_of(name, failure)
    return pd.DataFrame(rows, columns=["name", "value", "deviance"]).set_index("name")


def bootstrap(fit: "Fit", draws: int, seed: int) -> pd.DataFrame:
    from vcjax.inference.bootstrap import bootstrap as run

    require_likelihood(fit, "The parametric bootstrap")
    draws, seed = whole(draws, "draws", 2, 10**7), whole(seed, "seed", 0, 2**63 - 1)

    def table() -> pd.DataFrame:
        fix = {name: float(value) for name, value in fit.options.get("fix", {}).items()}
        with jax.enable_x64():
            theta, status = run(
                fit.model, fit.theta, fit.method, fit.options.get("algorithm", "auto"), fix, draws, seed
            )
        sound = np.isin(status, AT_OPTIMUM)
        if not sound.all():
            counts = pd.Series([Status(code).label for code in status[~sound]]).value_counts()
            how = ", ".join(f"{count:,} {label}" for label, count in counts.items())
            text = f"{np.sum(~sound):,} of {draws:,} bootstrap fits did not converge ({how}), and are left out."
            warnings.warn(text, ConvergenceWarning, stacklevel=5)
        return pd.DataFrame(theta, columns=list(fit.names)).rename_axis("draw")[sound]

    return fit._once(("bootstrap", draws, seed), table).copy()


def intervals(
    fit: "Fit", kind: str, level: float, names: str | Sequence[str] | None, draws: int, seed: int
) -> pd.DataFrame:
    if kind not in KINDS:
        raise OptionError(f"Unknown kind of interval {kind!r}. Choose from: {', '.join(KINDS)}.")
    formulas.check_level(level)
    names = chosen(fit, names)
    table = fit.components.assign(kind=kinds_of(design_structures(fit.design))).loc[names]
    estimate, se, pinned = (table[column].to_numpy() for column in ("estimate", "se", "pinned"))
    out = pd.DataFrame({"estimate": estimate}, index=table.index)
    if kind == "profile":
        require_likelihood(fit, "A profile interval")
        lower, upper = (
            [
                np.nan if held else _profile_limit(fit, name, side, level)
                for name, held in zip(names, pinned, strict=True)
            ]
            for side in (-1, 1)
        )
    elif kind == "bootstrap":
        lower, upper = np.where(
            pinned, np.nan, formulas.percentile(bootstrap(fit, draws, seed)[names].to_numpy(), level)
        )
    else:  # the standard error of a component on the boundary is NaN, and so are its limits
        covariance_of(fit, f"A {kind.title()} interval")
        if kind == "wald":
            return out.assign(**dict(zip(("lower", "upper"), formulas.wald(estimate, se, level), strict=True)))
        df, *limits = formulas.satterthwaite(estimate, np.where(table["kind"] == "variance", se, np.nan), level)
        return out.assign(df=df, lower=limits[0], upper=limits[1])
    return out.assign(lower=lower, upper=upper)


def _is_intercepts(fit: "Fit") -> bool:
    return fit.design.residual is None and all(term.columns == ("Intercept",) for term in fit.design.terms)


def precision(fit: "Fit", sums: Mapping[str, Sequence[str]] | None, level: float) -> pd.DataFrame:
    formulas.check_level(level)
    covariance, plain = covariance_of(fit, "A precision table"), _is_intercepts(fit)
    if sums is not None and not isinstance(sums, Mapping):
        raise OptionError("sums must map labels to components, as in sums={'within-lab': ['day', 'Residual']}.")
    if not (plain or sums):
        raise ModelError(
            "The total variance is not a plain sum here, because of slopes, traits or a residual structure. "
            "Say which components to add with sums=."
        )
    rows: dict[str, Sequence[str]] = {}
    if plain:
        rows = {name: [name] for name in fit.names[:-1]} | {"repeatability": fit.names[-1:]}
    for label, own in [*(sums or {}).items(), *([("total", fit.names)] if plain else [])]:
        if label in rows:
            raise OptionError(
                f"Two rows of the precision table would be called {label!r}. Rename the sum or the column."
            )
        rows[label] = chosen(fit, own)
    weights = np.array([[own.count(name) for name in fit.names] for own in rows.values()], float)
    estimate, variance = weights @ fit.theta, np.sum(weights @ covariance * weights, axis=1)
    at_zero = fit.result.boundary & (fit.theta == 0)
    unknown = (weights[:, ~at_zero] == 0).all(axis=1) | weights[:, fit.result.boundary & ~at_zero].any(axis=1)
    df, lower, upper = formulas.satterthwaite(estimate, np.where(unknown, np.nan, np.sqrt(np.abs(variance))), level)
    table = pd.DataFrame({"variance": estimate}, index=pd.Index(list(rows), name="name"))
    table = table.assign(percent=100 * estimate / fit.theta.sum() if plain else np.nan, df=df, lower=lower, upper=upper)
    design = fit.design
    mean = np.mean(design.y if design.offset is None else design.y + design.offset)
    to_percent = 100 / mean if mean > 0 and len(design.responses) == 1 else np.nan
    for name, scale in (("sd", 1), ("cv", to_percent)):
        for suffix, values in (("", estimate), ("_lower", lower), ("_upper", upper)):
            table[name + suffix] = scale * np.sqrt(np.where(values >= 0, values, np.nan))
    return table


def icc(fit: "Fit", level: float) -> pd.DataFrame:
    formulas.check_level(level)
    design = fit.design
    sizes = np.bincount(design.terms[0].index[:, 0]) if design.terms else np.zeros(1)
    if len(design.terms) != 1 or not _is_intercepts(fit) or design.X.shape[1] != 1 or np.ptp(design.X):
        why = "the model y ~ 1 + (1 | g)"
    elif design.terms[0].relationship is not None or (design.weights is not None and np.ptp(design.weights)):
        why = "unrelated groups and equal weights"
    elif (design.weights is not None and design.weights[0] != 1) or fit.components["pinned"].any():
        why = "a fit without weights or pinned components"
    elif np.ptp(sizes) or sizes[0] < 2:
        why = f"groups of one size, at least 2, and these have {sizes.min()} to {sizes.max()} rows"
    else:
        rows = design.y[np.argsort(design.terms[0].index[:, 0], kind="stable")].reshape(len(sizes), -1)
        row = {"estimate": fit.theta[0] / fit.theta.sum()} | formulas.intraclass(rows, level)
        return pd.DataFrame([row], index=pd.Index([design.terms[0].name], name="name"))
    raise ModelError(
        f"The exact interval for an intraclass correlation needs {why}. "
        "For other models use derive, as in fit.derive('g / (g + Residual)', interval='bootstrap')."
    )
