"""The tables about fixed effects: coefficients, contrasts and F tests."""

from typing import Any

import numpy as np
import pandas as pd

from vcjax.errors import OptionError
from vcjax.inference import freedom
from vcjax.inference.fitted import Fitted, root
from vcjax.inference.intervals import check_level
from vcjax.report.tables import Columns, frame


def _shown(df: np.ndarray) -> np.ndarray:
    """Normal theory has no degrees of freedom to report."""
    return np.where(np.isposinf(df), np.nan, df)


def t_test(estimates: np.ndarray, se: np.ndarray, df: np.ndarray, floor: np.ndarray | float = 0.0) -> Columns:
    """`floor` is the size up to which an estimate with no variance is only rounding, so that its t is 0/0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where((se == 0) & (np.abs(estimates) <= floor), np.nan, estimates / se)
    return {"estimate": estimates, "se": se, "df": _shown(df), "t": t, "p": freedom.t_probability(t, df)}


def t_columns(fit: Fitted, contrasts: np.ndarray, estimates: np.ndarray, level: float, adjust: str) -> Columns:
    """The t test and the confidence limits of each row's combination of β."""
    from vcjax.inference import multiplicity

    multiplicity.check(adjust, multiplicity.FOR_ANY_FAMILY, "contrasts")
    se, df = fit.tests.t(contrasts)
    columns = t_test(estimates, se, df, fit.tests.floor(contrasts))
    p, multiple = multiplicity.adjusted(adjust, columns["t"], df, level)
    return columns | {"p": p, "lower": estimates - multiple * se, "upper": estimates + multiple * se}


def fixed_names(fit: Fitted) -> tuple[str, ...]:
    return fit.design.fixed_names[fit.estimated_fixed]


def fixed_columns(fit: Fitted) -> Columns:
    return {name: values[fit.estimated_fixed] for name, values in _every_column(fit).items()}


def _every_column(fit: Fitted) -> Columns:
    count, effects = len(fit.design.fixed_names), fit.result.effects
    if effects is None:
        blank = np.full(count, np.nan)
        return t_test(blank, blank, blank)
    tests, beta = fit.tests, np.asarray(effects.beta)
    if tests.slopes is None and tests.rounding is None:  # the diagonal is enough, which matters with many columns
        df = np.full(count, np.inf if tests.method else np.nan)
        return t_test(beta, root(np.diag(effects.beta_covariance)), df)
    each = np.eye(count)
    return t_test(beta, *tests.t(each), tests.floor(each))


def fixed(fit: Fitted) -> pd.DataFrame:
    return frame(fixed_columns(fit), fixed_names(fit))


def f_table(fit: Fitted, tested: dict[str, tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """One F test for each label, from its contrasts and their estimates."""
    found = [fit.tests.f(contrasts, estimates) for contrasts, estimates in tested.values()]
    f, rank, df = np.reshape(found, (-1, 3)).T
    p = np.array([freedom.f_probability(*test) for test in found], float)
    columns = {"num_df": rank.astype(np.int64), "den_df": _shown(df), "F": f, "p": p}
    return pd.DataFrame(columns, index=pd.Index(list(tested), name="term", dtype=object))


def contrast(fit: Fitted, given: Any, joint: bool, level: float, adjust: str) -> pd.DataFrame:
    from vcjax.report.contrasts import read_contrasts

    check_level(level)
    labels, matrix, constants = read_contrasts(given, fit.design)
    estimates = matrix @ fit.require_effects().beta + constants
    if joint:
        if adjust != "none":
            raise OptionError("A joint test is one test, so it takes no adjust.")
        fit.require_likelihood("An F test", exact=False)
        return f_table(fit, {"joint": (matrix, estimates)})
    return frame(t_columns(fit, matrix, estimates, level, adjust), labels)


def anova(fit: Fitted, kind: Any) -> pd.DataFrame:
    from vcjax.report import hypotheses
    from vcjax.report.noted import noted

    numerals = {"1": "I", "2": "II", "3": "III"}
    numeral = numerals.get(str(kind), kind)
    if numeral not in numerals.values():
        raise OptionError(f"type is 1, 2 or 3, not {kind!r}.")
    fit.require_likelihood(f"A type {numeral} table", exact=False)
    beta, design = fit.require_effects().beta, fit.design
    found = hypotheses.type3(design) if numeral == "III" else hypotheses.sequential(design, numeral == "II")
    return noted(f_table(fit, {term: (L, L @ beta) for term, L in found.items()}), hypotheses.notes(design))
