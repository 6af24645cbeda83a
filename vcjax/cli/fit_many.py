"""`vcjax fit-many`."""

from typing import Any

import click

from vcjax.cli import exits, runtime
from vcjax.cli.flags import json_flag, method_flags, method_options, model_flags, print_json


@click.command("fit-many")
@click.argument("data")
@click.argument("formula")
@click.argument("responses")
@json_flag
@method_flags
@model_flags
@runtime.device_flag
def fit_many(data: str, formula: str, responses: str, as_json: bool, **flags: Any) -> None:
    """Fit the one-sided FORMULA to each column of RESPONSES, whose rows are those of DATA."""
    from vcjax.cli import inputs

    options = method_options(flags) | inputs.model_options(flags)
    table, columns = inputs.read_data(data, flags, formula), inputs.read_data(responses, flags)
    runtime.start(flags["device"])

    from vcjax.report import describe, many

    found = many.fit_many(formula, table, columns, **options)
    print_json(describe.plain(found)) if as_json else click.echo(found.to_csv())
    if (found["status"] != "converged").any():
        raise SystemExit(exits.NOT_CONVERGED)
