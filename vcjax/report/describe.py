"""What a fit's summary and its JSON say."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcjax.report.summary import Section, Summary, number, table_section

if TYPE_CHECKING:
    from vcjax.api.fit import Fit

FORMAT = 1
_ALGORITHMS = {
    "ai": "average information",
    "newton": "Newton-Raphson",
    "fisher": "Fisher scoring",
    "em": "EM",
    "lbfgs": "L-BFGS",
}
_TESTS = {"satterthwaite": "Satterthwaite's df", "kenward-roger": "Kenward–Roger", "normal": "normal theory"}
_HEADINGS = {
    "estimate": "Estimate",
    "se": "Std. error",
    "t": "t value",
    "p": "p value",
    "lower": "Lower",
    "upper": "Upper",
    "num_df": "Num. df",
    "den_df": "Den. df",
    "boundary": " ",
}
_TITLES = {"anova": "Analysis of variance"}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _overview(fit: "Fit") -> Section:
    design, result = fit.design, fit.result
    data = _counted(fit.n_obs, "observation")
    if fit.n_dropped:
        data += f" ({_counted(fit.n_dropped, 'row')} with missing values dropped)"
    groups = {term.name: len(term.levels) for term in design.terms}
    how = [_ALGORITHMS.get(result.algorithm, result.algorithm)] if result.algorithm else []
    steps = "" if result.iterations is None else f" after {_counted(result.iterations, 'iteration')}"
    rows = [["Formula", fit.formula], ["Data", data]]
    if groups:
        rows.append(["Levels", ", ".join(f"{name} {count:,}" for name, count in groups.items())])
    status = fit.status if fit.converged else f"NOT CONVERGED: {fit.status}"
    rows.append(["Status", f"{status}{steps} ({', '.join([*how, f'{fit.engine} engine'])})"])
    if fit.loglik is not None:
        rows.append(["Log-likelihood", f"{fit.loglik:.4f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"])
    method = fit.method.upper() if fit.method in ("ml", "reml", "anova", "minque", "minqe") else fit.method
    return Section(f"Linear mixed model fit by {method}", rows, header=False)


def _notes(fit: "Fit") -> list[str]:
    notes = [] if fit.converged else [fit.message]
    if fit.boundary:
        notes.append(
            f"On the boundary: {', '.join(fit.boundary)}. A variance is zero or a covariance matrix is singular; such "
            "components have no standard error."
        )
    if fit.aliased:
        notes.append(f"Dropped as combinations of earlier fixed effects: {', '.join(fit.aliased)}.")
    return notes + fit.result.notes + (fit._tests.notes if fit.df_method else [])


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_arrays, value.values()))
    return isinstance(value, np.ndarray) and value.ndim > 0


def _detail_sections(fit: "Fit") -> list[Section]:
    tables = {key.replace("_", " "): value for key, value in fit.details.items() if isinstance(value, pd.DataFrame)}
    return [table_section(_TITLES.get(key, key[:1].upper() + key[1:]), table) for key, table in tables.items()]


def headed_section(title: str, table: pd.DataFrame) -> Section:
    """A table of ours, with its columns named for reading."""
    if "p" in table:
        table = table.assign(p=["<1e-300" if value < 1e-300 else number(value, 3) for value in table["p"]])
    if "boundary" in table:
        table = table.assign(boundary=np.where(table["boundary"], "boundary", ""))
    return table_section(title, table.rename(columns=_HEADINGS))


def section_of_tests(title: str, fit: "Fit", table: pd.DataFrame) -> Section:
    return headed_section(f"{title} ({_TESTS[fit.df_method]})" if fit.df_method else title, table)


def summary(fit: "Fit") -> Summary:
    table = fit.components
    components = pd.DataFrame({"Estimate": table["estimate"], "Std. error": table["se"], "Std. dev.": table["sd"]})
    if "mc_error" in table:
        components.insert(2, "MC error", table["mc_error"])
    components["Corr."] = ["" if np.isnan(value) else f"{value:.3f}" for value in table["corr"]]
    negative = table.index.isin(fit.details.get("negative", ()))
    components[" "] = np.select([table["pinned"], negative, table["boundary"]], ["pinned", "negative", "boundary"], "")
    sections = [_overview(fit), table_section("Variance components", components)]
    if fit.result.effects is not None and len(fit.fixed):
        sections.append(section_of_tests("Fixed effects", fit, fit.fixed))
    return Summary.of(sections + _detail_sections(fit), _notes(fit))


def plain(value: Any) -> Any:
    """As JSON types, with null for a number that is not finite. A table becomes a list of its rows."""
    if isinstance(value, pd.DataFrame):
        return plain((value.reset_index() if any(value.index.names) else value).to_dict("records"))
    if isinstance(value, pd.Series):
        return plain(value.to_dict())
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def as_dict(fit: "Fit") -> dict[str, Any]:
    return plain(
        {
            "format": FORMAT,
            "formula": fit.formula,
            "method": fit.method,
            "algorithm": fit.result.algorithm,
            "engine": fit.engine,
            "status": fit.status,
            "boundary": fit.boundary,
            "n_obs": fit.n_obs,
            "n_dropped": fit.n_dropped,
            "aliased": fit.aliased,
            "iterations": fit.result.iterations,
            "loglik": fit.loglik,
            "aic": fit.aic,
            "bic": fit.bic,
            "components": fit.components,
            "fixed": fit.fixed,
            "df_method": fit.df_method,
            "stochastic": fit.details.get("monte_carlo_error") is not None,
            "details": {key: value for key, value in fit.details.items() if not _holds_arrays(value)},
            "notes": _notes(fit),
        }
    )
