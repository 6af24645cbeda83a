"""`vcjax fit`."""

from typing import Any

import click

from vcjax.cli import exits, runtime
from vcjax.cli.flags import json_flag, method_flags, method_options, model_flags, print_json


@click.command()
@click.argument("data")
@click.argument("formula")
@json_flag
@click.option("--blups", is_flag=True, help="Also give the predicted random effects.")
@click.option("--log", is_flag=True, help="Also give the iteration log.")
@method_flags
@model_flags
@runtime.device_flag
def fit(data: str, formula: str, as_json: bool, blups: bool, log: bool, **flags: Any) -> None:
    """Fit FORMULA to the table in DATA, which may be - for standard input.

    \b
    vcjax fit sleepstudy.csv "Reaction ~ Days + (Days | Subject)"
    vcjax fit records.csv "weight ~ sex + (1 | animal)" --pedigree animal=pedigree.csv
    """
    from vcjax.cli import inputs

    options = method_options(flags)
    table = inputs.read_data(data, flags, formula)
    options |= inputs.model_options(flags)
    runtime.start(flags["device"])

    from vcjax.report import describe, fitting, summary

    fitted = fitting.fit(formula, table, **options)
    effects = fitted.random_effects if blups and fitted.result.effects is not None else {}
    if as_json:
        extra = ({"random_effects": effects} if blups else {}) | ({"history": fitted.history} if log else {})
        print_json(fitted.to_dict() | describe.plain(extra))
    else:
        sections = [summary.table_section(f"Random effects of {name}", values) for name, values in effects.items()]
        if log and len(history := fitted.history):
            if "loglik" in history:
                history["loglik"] = history["loglik"].map("{:.6f}".format)
            sections.append(summary.table_section("Iterations", history.drop(columns="iteration", errors="ignore")))
        click.echo(fitted.summary() + (f"\n\n{summary.Summary.of(sections, [])}" if sections else ""))
    if not fitted.converged:
        raise SystemExit(exits.NOT_CONVERGED)
