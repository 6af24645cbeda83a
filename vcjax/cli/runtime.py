"""Chooses the device that the command computes on."""

import click

from vcjax.errors import OptionError

device_flag = click.option("--device", metavar="KIND[:N]", help="Where to compute: cpu, gpu, or gpu:1 for the second.")


def start(device: str | None) -> None:
    """Make the `--device` JAX's default, until the command ends."""
    if device is None:
        return
    import jax

    kind, _, number = device.lower().partition(":")
    try:
        by_number = dict(enumerate(jax.devices(kind or "?")))  # an empty kind would mean any
        chosen = by_number[int(number or 0)]
    except (RuntimeError, KeyError, ValueError):
        present = ", ".join(f"{found.platform}:{found.id}" for found in jax.devices())
        hint = " For an NVIDIA GPU, install JAX with: pip install 'jax[cuda13]'." if kind in ("gpu", "cuda") else ""
        raise OptionError(f"There is no device {device!r} here. JAX finds: {present}.{hint}") from None
    click.get_current_context().with_resource(jax.default_device(chosen))
