"""Evaluate a variable such as `log(x + 1)` by walking its syntax tree. Only what is listed here can run.

`evaluator` has the operators, and says which rows a variable is missing in. The functions are in `numeric`,
`summaries`, `categorical` and `smooth`; the decorator `call.function` adds one.
"""

from vcjax.design.expressions import categorical, numeric, smooth, summaries  # noqa: F401 - they add the functions
from vcjax.design.expressions.evaluator import is_conditional, missing_rows
from vcjax.design.expressions.values import Basis, Values
from vcjax.design.expressions.variables import (
    check_digits,
    complete_rows,
    evaluate,
    evaluate_factor,
    evaluate_grouping,
    evaluate_numbers,
)

__all__ = [
    "Basis",
    "Values",
    "check_digits",
    "complete_rows",
    "evaluate",
    "evaluate_factor",
    "evaluate_grouping",
    "evaluate_numbers",
    "is_conditional",
    "missing_rows",
]
