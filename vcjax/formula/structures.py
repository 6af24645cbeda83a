"""The structures of field trials, by name. A user's own structure of the same name takes the place of one."""

import difflib
from collections.abc import Collection
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a model from arrays needs these names, and not the parser
    from vcjax.formula.syntax import Node

HETEROGENEOUS = ("ar1h", "csh", "toeph")
FACTOR_ANALYTIC = ("fa", "rr")  # for random terms only
BY_DISTANCE = ("sp_exp", "sp_gau", "sp_matern")  # for residuals only


def check_structure(node: "Node", structures: Collection[str], in_residual: bool) -> None:
    """Refuse a call that names no structure for its place. `structures` are the classic ones and the user's."""
    known = list(dict.fromkeys([*structures, *HETEROGENEOUS, *(BY_DISTANCE if in_residual else FACTOR_ANALYTIC)]))
    if node.value in known:
        return
    if node.value in BY_DISTANCE:
        raise node.error(f'{node.value}() describes residuals: write residual="{node}". A nugget is (1 | plot).')
    if node.value in FACTOR_ANALYTIC:
        raise node.error(f"{node.value}() describes a random term: add it to the formula.")
    nearest = difflib.get_close_matches(node.value.lower(), known, n=1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    raise node.error(f"Unknown covariance structure {node.value!r}.{hint} Choose from {', '.join(known)}.")
