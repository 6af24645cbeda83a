"""`vcjax compare`."""

from typing import Any

import click

from vcjax.cli import runtime
from vcjax.cli.flags import json_flag, model_flags, print_json


@click.command()
@click.argument("data")
@click.argument("formula")
@json_flag
@click.option("--methods", metavar="A,B,C", help="The estimators to try. All of them by default.")
@click.option("--seed", default=0, show_default=True, help="For methods that draw random numbers.")
@model_flags
@runtime.device_flag
def compare(data: str, formula: str, as_json: bool, methods: str | None, seed: int, **flags: Any) -> None:
    """Fit FORMULA to DATA by every estimator that applies, and say why the others do not.

    \b
    vcjax compare dyestuff.csv "Yield ~ 1 + (1 | Batch)"
    vcjax compare records.csv "weight ~ sex + (1 | sire)" --methods reml,henderson3,method-r
    """
    from vcjax.cli import inputs

    table = inputs.read_data(data, flags, formula)
    options = inputs.model_options(flags)
    runtime.start(flags["device"])

    from vcjax.api import compare as comparing

    chosen = None if methods is None else [name.strip() for name in methods.split(",")]
    found = comparing.compare(formula, table, chosen, seed=seed, **options)
    if as_json:
        print_json(comparing.as_dict(formula, found))
    else:
        click.echo(comparing.summary(formula, found))
