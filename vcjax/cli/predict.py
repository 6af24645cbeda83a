"""`vcjax predict`."""

import click


@click.command()
def predict() -> None:
    """Predict new rows from a saved fit."""
    raise click.ClickException("Prediction from the command line is not available yet.")
