"""The shared fits, as fixtures."""

from fits import *  # noqa: F403
