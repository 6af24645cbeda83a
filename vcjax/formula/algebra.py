"""R's term algebra: `a * (b + c) - a:c` to an ordered list of terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from vcjax.errors import TooLargeError
from vcjax.formula.syntax import Node

MAX_TERMS = 10_000
_MAX_STEPS = 2_000_000

_Terms = dict[frozenset[int], None]  # an ordered set; a term is a set of positions among the variables


@dataclass(frozen=True)
class TermList:
    """Terms in R's order: main effects, then pairs, and so on. Variables keep the order of first mention."""

    intercept: bool
    terms: tuple[tuple[Node, ...], ...]

    @property
    def variables(self) -> tuple[Node, ...]:
        """The distinct variables of all the terms."""
        return tuple(dict.fromkeys(chain.from_iterable(self.terms)))


def expand(summands: Iterable[tuple[bool, Node]], dot: Sequence[Node] | None = None) -> TermList:
    """The terms of a sum, given as (is added, expression) pairs. `dot` is what `.` stands for."""
    algebra = _Algebra(dot)
    terms = sorted(algebra.total(summands, True), key=len)
    variables = list(algebra.variables)
    return TermList(algebra.intercept, tuple(tuple(variables[i] for i in sorted(term)) for term in terms))


def summands(node: Node) -> list[tuple[bool, Node]]:
    """`a + b - c` as (is added, expression) pairs. Anything but a sum is its own only summand."""
    if node.is_chain("+", "-"):
        return [(mark == "+", arg) for mark, arg in zip(("+", *node.marks), node.args, strict=True)]
    return [(True, node)]


class _Algebra:
    """Evaluates an expression to a set of terms. `positive` is false under a minus sign, where 1 means 0."""

    def __init__(self, dot: Sequence[Node] | None) -> None:
        self.dot = dot
        self.intercept = True
        self.variables: dict[Node, int] = {}
        self.steps = 0

    def total(self, parts: Iterable[tuple[bool, Node]], positive: bool) -> _Terms:
        terms: _Terms = {}
        for added, node in parts:
            if node.kind == "prefix" and node.value == "-":
                added, node = not added, node.args[0]
            found = self.terms(node, positive == added)
            if added:
                terms.update(found)
            else:
                for term in found:
                    terms.pop(term, None)
            self.charge(len(found), terms)
        return terms

    def terms(self, node: Node, positive: bool) -> _Terms:
        if node.is_call("offset"):
            raise node.error("offset() must be added on its own to the fixed part, as in y ~ x + offset(z).")
        if node.kind in ("name", "call", "index"):
            return {frozenset([self.variables.setdefault(node, len(self.variables))]): None}
        if node.kind == "dot":
            if self.dot is None:
                raise node.error("A dot stands for the other columns only in the fixed part.")
            return self.total(((True, column) for column in self.dot), positive)
        if node.kind == "number" and node.value in ("0", "1"):
            self.intercept = (node.value == "1") == positive
            return {}
        if node.kind == "parens" or (node.kind == "prefix" and node.value == "+"):
            return self.terms(node.args[0], positive)
        if node.is_chain("+", "-") or (node.kind == "prefix" and node.value == "-"):
            return self.total(summands(node), positive)
        if node.is_chain("^"):
            return self.power(node, positive)
        if node.kind == "chain" and set(node.marks) <= {"*", "/", ":", "%in%"}:
            terms = self.operand(node.args[0], positive)
            for mark, arg in zip(node.marks, node.args[1:], strict=True):
                terms = self.combine(terms, mark, self.operand(arg, positive))
            return terms
        if node.is_chain("|", "||"):
            raise node.error("A random term must be added on its own, in parentheses, as in y ~ x + (1 | g).")
        if node.is_chain("~") or (node.kind == "prefix" and node.value == "~"):
            raise node.error("A formula has only one ~.")
        if node.kind == "string":
            raise node.error("Text in quotes is not a term. Put a column name in `back quotes`.")
        raise node.error("This is not a term. Put arithmetic and comparisons inside I(), as in I(2 * x).")

    def operand(self, node: Node, positive: bool) -> _Terms:
        if terms := self.terms(node, positive):
            return terms
        raise node.error("There is no variable here to combine. Put arithmetic inside I(), as in I(1 / x).")

    def combine(self, left: _Terms, mark: str, right: _Terms) -> _Terms:
        if mark == ":":
            return self.product(left, right)
        if mark == "*":
            return left | right | self.product(left, right)
        if mark == "/":
            return left | self.product({frozenset().union(*left): None}, right)
        return self.product(left, {frozenset().union(*right): None})

    def power(self, node: Node, positive: bool) -> _Terms:
        exponent = node.args[1].unwrapped()
        if exponent.kind != "number" or not exponent.value.isdigit() or exponent.value == "0":
            raise exponent.error("A power of terms must be a positive whole number. For arithmetic write I(x^0.5).")
        terms = base = self.operand(node.args[0], positive)
        for _ in range(min(int(exponent.value), len(base)) - 1):
            terms = self.product(base, terms)
        return terms

    def product(self, left: _Terms, right: _Terms) -> _Terms:
        terms: _Terms = {}
        for term in left:
            terms.update(dict.fromkeys(term | other for other in right))
            self.charge(len(right) * (1 + len(term) // 16), terms)
        return terms

    def charge(self, steps: int, terms: _Terms) -> None:
        """Count the work, since a short formula such as a * b * c * … has exponentially many terms."""
        self.steps += steps
        if len(terms) > MAX_TERMS or self.steps > _MAX_STEPS:
            raise TooLargeError(
                f"The formula expands to too many terms; the limit is {MAX_TERMS:,}. "
                "Limit the order of interactions, as in (a + b + c)^2."
            )
