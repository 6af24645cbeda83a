"""The text of the `residual=` option to a structure, its times and its blocks."""

from collections.abc import Collection
from dataclasses import dataclass

from vcjax.errors import ModelError, OptionError
from vcjax.formula.names import ColumnNames, bind_names
from vcjax.formula.syntax import Node, parse
from vcjax.formula.terms import check_structure, groupings

_EXAMPLES = '"diag(group)" or "ar1(time | id)"'


@dataclass(frozen=True)
class ResidualTerm:
    """A covariance structure over `time`, among the rows of each `block`."""

    text: str
    structure: str
    time: tuple[Node, ...]  # empty: the position of the row within its block, or the trait under cbind()
    block: tuple[Node, ...]  # empty: one block, or none for diag


def read_residual(
    text: str | None, columns: ColumnNames, structures: Collection[str], traits: int
) -> ResidualTerm | None:
    """Read the `residual=` option of a model with this many traits. None is one variance, or `us` over traits."""
    if text is None:
        return None
    if not isinstance(text, str):
        raise OptionError(f"residual must be text such as {_EXAMPLES}, not {type(text).__name__}.")
    tree = parse(text)
    if tree.kind == "prefix" and tree.value == "~":
        tree = tree.args[0]
    if tree.kind != "call" or len(tree.args) != 1:
        raise tree.error(f"residual must be one structure, such as {_EXAMPLES}.")
    check_structure(tree, structures)
    structure = tree.value
    if traits > 1:
        if str(tree) != "diag(trait)":
            raise ModelError(
                f"residual={text!r} cannot be combined with cbind(). The residuals of a record are correlated "
                'freely between traits by default, and independent with residual="diag(trait)".'
            )
        return ResidualTerm(text, structure, (), ())

    inner = bind_names(tree.args[0].unwrapped(), columns)
    if not inner.is_chain("|"):
        variables = _one_term(inner)
        return ResidualTerm(text, structure, *(((), variables) if structure == "cs" else (variables, ())))
    if len(inner.args) > 2:
        raise inner.args[2].error("A residual structure has only one bar.")
    left, right = inner.args
    block = _one_term(right)
    if left.kind == "number" and left.value == "1":
        if structure == "diag":
            raise left.error(f"For one variance for each level write diag({right}).")
        return ResidualTerm(text, structure, (), block)
    if left.is_chain("+") and len(left.args) == 2 and str(left.args[0]) == "0":
        left = left.args[1]
    elif left.is_chain("-") and len(left.args) == 2 and str(left.args[1]) == "1":
        left = left.args[0]
    return ResidualTerm(text, structure, _one_term(left), () if structure == "diag" else block)


def _one_term(node: Node) -> tuple[Node, ...]:
    if node.kind != "number":
        first, *others = groupings(node)
        if not others:
            return first
    raise node.error(f"One column, or an interaction a:b, is needed here, as in {_EXAMPLES}.")
