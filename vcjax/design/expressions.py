"""Evaluate a variable such as `log(x + 1)` by walking its syntax tree. Only what is listed here can run."""

import difflib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vcjax.design import bases
from vcjax.design.factors import Factor, cross, label, level_labels, logical
from vcjax.design.frame import Frame
from vcjax.errors import DataError
from vcjax.formula.syntax import Node
from vcjax.runtime import memory

MAX_BASIS = 500
MAX_DEGREE = 25

Values = np.ndarray | Factor  # an array has one row for each row of the frame; a basis has several columns
_Value = Values | float | bool | str | list

_ARITHMETIC: dict[str, Callable] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, Callable] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
_ELEMENTWISE: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "asin", "acos", "atan", "asinh", "floor")},
    "ceiling": np.ceil,
}
_SUMMARIES: dict[str, Callable] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda x: np.sqrt(np.sum((x - x.mean()) ** 2) / (len(x) - 1)),
}


def evaluate(node: Node, frame: Frame) -> Values:
    """The values of a variable in each row."""
    with np.errstate(all="ignore"):  # callers report what is not finite, with its row
        return _per_row(node, frame)


def evaluate_numbers(node: Node, frame: Frame) -> np.ndarray:
    """A variable that must be one finite number in each row."""
    values = _single(node, evaluate(node, frame))
    return frame.finite(frame.numbers(values, str(node)), str(node))


def evaluate_factor(node: Node, frame: Frame) -> Factor:
    """A variable taken as labels, whatever it holds."""
    return frame.factor(_single(node, evaluate(node, frame)), str(node))


def evaluate_grouping(nodes: tuple[Node, ...], frame: Frame) -> Factor:
    """The combinations of these variables that occur."""
    factor = None
    for end, node in enumerate(nodes, 1):
        if (node,) not in frame.groups:
            single = evaluate_factor(node.args[0] if node.is_call("ide") else node, frame)
            if single.kind == "number" and len(frame):
                _check_digits(node, single, frame)
            frame.groups[node,] = single if single.kind == "number" and not single.declared else single.compact()
        if factor is not None and nodes[:end] not in frame.groups:
            frame.groups[nodes[:end]] = cross(factor, frame.groups[node,])
        factor = frame.groups[nodes[:end]]
    return frame.groups[nodes]


def _check_digits(node: Node, ids: Factor, frame: Frame) -> None:
    """Long ids held as floats may have been rounded into each other."""
    if max(-float(ids.levels[0]), float(ids.levels[-1])) >= 2**53:
        columns = (frame.column(name) for name in node.names())
        if any(isinstance(column, np.ndarray) and column.dtype.kind == "f" for column in columns):
            raise DataError(
                f"{node} holds floating-point ids too large to have kept all their digits. Read the column as text."
            )


def _per_row(node: Node, frame: Frame) -> Values:
    value = _value(node, frame)
    if isinstance(value, str | list):
        raise node.error("A column is needed here. Put an unusual column name in `back quotes`.")
    return value if isinstance(value, np.ndarray | Factor) else np.full(len(frame), float(value))


def _single(node: Node, values: Values) -> Values:
    if isinstance(values, np.ndarray) and values.ndim > 1:
        raise node.error(f"{node} has several columns, and one is needed here.")
    return values


def _value(node: Node, frame: Frame) -> _Value:
    match node.kind:
        case "pi":
            return frame.state.setdefault("pi", np.pi)
        case "name" if node.value == "pi" and "pi" in frame.state:
            return np.pi  # the fitted table had no column of this name
        case "name":
            return frame.column(node.value)
        case "number":
            return float(node.value)
        case "logical":
            return node.value.startswith("T")
        case "string":
            return node.value
        case "parens":
            return _value(node.args[0], frame)
        case "prefix" if node.value != "~":
            operand = _numeric(node.args[0], _value(node.args[0], frame), frame)
            if node.value == "!":
                return _truth(np.equal(_checked(node.args[0], operand, frame), 0))
            return -operand if node.value == "-" else operand
        case "chain":
            value = _value(node.args[0], frame)
            for mark, right in zip(node.marks, node.args[1:], strict=True):
                value = _operate(node, mark, value, right, frame)
            return value
        case "call":
            return _call(node, frame)
    raise node.error("This cannot be part of a variable.")


def _numeric(node: Node, value: _Value, frame: Frame) -> Any:
    if isinstance(value, str | list):
        raise node.error("A number is needed here.")
    if isinstance(value, np.ndarray | Factor):
        return frame.numbers(_single(node, value), str(node) if isinstance(value, Factor) else "")
    return np.float64(value)


def _checked(node: Node, value: Any, frame: Frame) -> Any:
    """Refuse a NaN before an operation that would hide it."""
    frame.finite(np.broadcast_to(value, len(frame)), str(node))
    return value


def _truth(value: Any) -> Factor | bool:
    return logical(value) if np.ndim(value) else bool(value)


def _operate(node: Node, mark: str, left: _Value, right_node: Node, frame: Frame) -> _Value:
    left_node, right = node.args[0], _value(right_node, frame)
    if mark == "%in%" or (mark in ("==", "!=") and any(map(_is_text, (left, right)))):
        return _match(node, mark, left, right, frame)
    if mark not in _ARITHMETIC and mark not in _COMPARISONS:
        raise node.error(f"{mark} cannot be used inside a function.")
    a, b = _numeric(left_node, left, frame), _numeric(right_node, right, frame)
    if mark in _ARITHMETIC:
        return _ARITHMETIC[mark](a, b)
    return _truth(_COMPARISONS[mark](_checked(left_node, a, frame), _checked(right_node, b, frame)))


def _is_text(value: _Value) -> bool:
    return isinstance(value, str) or (
        isinstance(value, Factor) and (value.kind in ("text", "category") or value.declared)
    )


def _match(node: Node, mark: str, left: _Value, right: _Value, frame: Frame) -> Factor:
    """Compare by label."""
    if not isinstance(left, np.ndarray | Factor) and mark != "%in%":
        left, right = right, left
    if not isinstance(left, np.ndarray | Factor):
        raise node.error("A column is needed on the left of this comparison.")
    factor = frame.factor(_single(node, left), str(node.args[0]))
    labels = level_labels(factor.levels)
    if isinstance(right, np.ndarray | Factor) and mark != "%in%":
        other = frame.factor(_single(node, right), str(node.args[-1]))
        equal = labels.get_indexer(level_labels(other.levels))[other.codes] == factor.codes
    elif isinstance(right, np.ndarray | Factor) or (isinstance(right, list) and mark != "%in%"):
        raise node.error('To test against several values write x %in% c("a", "b").')
    else:
        equal = labels.isin([label(item) for item in (right if isinstance(right, list) else [right])])[factor.codes]
    return logical(~equal if mark == "!=" else equal)


class _Call:
    """A call's arguments, bound to parameter names as R binds them."""

    def __init__(self, node: Node, frame: Frame, parameters: list[str]) -> None:
        self.node, self.frame = node, frame
        self.arguments = {key: arg for key, arg in zip(node.marks, node.args, strict=True) if key}
        free = [name for name in parameters if name not in self.arguments]
        self.arguments.update(zip(free, (a for k, a in zip(node.marks, node.args, strict=True) if not k), strict=False))
        self.usage = f"{node.value}() takes {', '.join(parameters)}."
        if len(self.arguments) < len(node.args) or not self.arguments.keys() <= set(parameters):
            raise node.error(self.usage)

    def argument(self, name: str) -> Node:
        if name not in self.arguments:
            raise self.node.error(f"The argument {name} is missing. {self.usage}")
        return self.arguments[name]

    def value(self, name: str = "x") -> _Value:
        return _value(self.argument(name), self.frame)

    def numeric(self, name: str = "x") -> Any:
        return _numeric(self.argument(name), self.value(name), self.frame)

    def vector(self, name: str = "x") -> np.ndarray:
        return evaluate_numbers(self.argument(name), self.frame)

    def factor(self) -> Factor:
        return replace(evaluate_factor(self.argument("x"), self.frame), declared=True)

    def constants(self, name: str) -> list:
        value = self.value(name)
        if isinstance(value, np.ndarray | Factor):
            raise self.argument(name).error(f"{name} must be a constant, not a column.")
        return value if isinstance(value, list) else [value]

    def numbers(self, name: str) -> list[float]:
        values = self.constants(name)
        if any(isinstance(value, str) or not np.isfinite(value) for value in values):
            raise self.argument(name).error(f"{name} must be finite and numeric.")
        return [float(value) for value in values]

    def whole(self, name: str, default: int, low: int, high: int) -> int:
        values = self.numbers(name) if name in self.arguments else [float(default)]
        if len(values) != 1 or not values[0].is_integer() or not low <= values[0] <= high:
            raise self.argument(name).error(f"{name} must be a whole number from {low} to {high}.")
        return int(values[0])

    def flag(self, name: str) -> bool:
        return bool(self.whole(name, 0, 0, 1))

    def learned(self, learn: Callable[[], Any]) -> Any:
        """What this call learned from the fitted rows."""
        key = str(self.node)
        if key not in self.frame.state:
            if not self.frame.learning:
                raise DataError(f"The fit holds no record of how {key} was computed.")
            self.frame.state[key] = learn()
        return self.frame.state[key]

    def reserve(self, columns: int) -> None:
        memory.require(32 * len(self.frame) * columns, str(self.node), "Use fewer columns.")


def _call(node: Node, frame: Frame) -> _Value:
    if node.value in _ELEMENTWISE:
        return _ELEMENTWISE[node.value](_Call(node, frame, ["x"]).numeric())
    if node.value in _SUMMARIES:
        call = _Call(node, frame, ["x", "na.rm"])
        call.flag("na.rm")  # accepted for R's sake; missing rows are already gone
        return call.learned(lambda: _finite(node, _SUMMARIES[node.value](call.vector())))
    if node.value == "c":
        items = [_value(arg, frame) for arg in node.args]
        if any(isinstance(item, np.ndarray | Factor | list) for item in items):
            raise node.error("c() lists constants. For several responses write cbind(y1, y2).")
        return items
    if node.value in _FUNCTIONS:
        function, parameters = _FUNCTIONS[node.value]
        return function(_Call(node, frame, parameters.split()))
    if node.value in _PLACES:
        raise node.error(f"{node.value}() belongs {_PLACES[node.value]}.")
    known = sorted([*_ELEMENTWISE, *_SUMMARIES, *_FUNCTIONS, *_PLACES])
    nearest = difflib.get_close_matches(node.value.removeprefix("np."), known, n=1)
    hint = f"Did you mean {nearest[0]}()?" if nearest else f"The functions are {', '.join(known)}."
    raise node.error(f"Unknown function {node.value}(). {hint}")


def _finite(node: Node, value: float) -> float:
    if not np.isfinite(value):
        raise DataError(f"{node} is not finite for these rows.")
    return float(value)


def _log(call: _Call) -> _Value:
    return np.log(call.numeric()) / (np.log(call.numeric("base")) if "base" in call.arguments else 1)


def _ifelse(call: _Call) -> _Value:
    return np.where(call.vector("test") != 0, call.numeric("yes"), call.numeric("no"))


def _factor(call: _Call) -> Factor:
    factor = call.factor()
    if "levels" not in call.arguments:
        return factor
    wanted = pd.Index(dict.fromkeys(map(label, call.constants("levels"))).keys(), dtype=object)
    codes = wanted.get_indexer(level_labels(factor.levels))[factor.codes]
    if (unlisted := codes < 0).any():
        value = label(factor.levels[factor.codes[unlisted.argmax()]])
        raise DataError(f"{call.node} does not list {value!r}, the value at {call.frame.place(unlisted)}.")
    return Factor(codes, wanted, "category", declared=True)


def _relevel(call: _Call) -> Factor:
    factor, reference = call.factor(), call.constants("ref")
    if not call.frame.learning:
        return factor  # new rows are matched to the fitted levels by label
    labels = level_labels(factor.levels).tolist()
    if len(reference) == 1 and label(reference[0]) in labels:
        first = labels.index(label(reference[0]))
    elif len(reference) == 1 and not isinstance(reference[0], str) and reference[0] in range(1, len(labels) + 1):
        first = int(reference[0]) - 1
    else:
        raise call.argument("ref").error(f"ref must be one of the levels: {', '.join(labels[:12])}.")
    return replace(factor.select(np.r_[first, :first, first + 1 : len(labels)]), kind="category")


def _as_character(call: _Call) -> Factor:
    factor = call.factor()
    order, labels = pd.factorize(level_labels(factor.levels), sort=True)
    return Factor(order[factor.codes], labels, "text", declared=True)


def _as_numeric(call: _Call) -> np.ndarray:
    """As in R, text is read as numbers and a factor gives the ranks of its levels."""
    node = call.argument("x")
    values = _single(node, _per_row(node, call.frame))
    if isinstance(values, Factor) and node.unwrapped().is_call("as.character"):
        return call.frame.numbers(replace(values, declared=False), str(node))
    is_factor = isinstance(values, Factor) and (values.kind == "category" or values.declared)
    ranked = call.learned(lambda: level_labels(call.factor().levels).tolist() if is_factor else None)
    if ranked is None:
        return call.frame.numbers(values, str(node))
    factor = call.factor()
    ranks = pd.Index(ranked, dtype=object).get_indexer(level_labels(factor.levels))[factor.codes] + 1.0
    if (unseen := ranks == 0).any():
        raise DataError(f"{node} has a level at {call.frame.place(unseen)} that the fit did not see.")
    return ranks


def _scale(call: _Call) -> np.ndarray:
    x = call.vector()

    def setting(name: str, estimate: Callable[[], float], neutral: float) -> float:
        if name not in call.arguments:
            return estimate()
        if len(numbers := call.numbers(name)) != 1:
            raise call.argument(name).error(f"{name} must be TRUE, FALSE or one number.")
        return (estimate() if numbers[0] else neutral) if isinstance(call.value(name), bool) else numbers[0]

    def learn() -> list[float]:
        centre = setting("center", x.mean, 0.0)
        spread = setting("scale", lambda: np.sqrt(np.sum((x - centre) ** 2) / max(1, len(x) - 1)), 1.0)
        if abs(spread) <= 1e-15 * abs(centre):
            raise DataError(f"{call.node} is not defined, because {call.argument('x')} does not vary.")
        return [_finite(call.node, centre), _finite(call.node, spread)]

    centre, spread = call.learned(learn)
    return (x - centre) / spread


def _poly(call: _Call) -> np.ndarray:
    x, degree = call.vector(), call.whole("degree", 1, 1, MAX_DEGREE)
    call.reserve(degree)
    if call.flag("raw"):
        return _squeeze(x[:, None] ** np.arange(1, degree + 1))

    def learn() -> dict:
        if len(pd.unique(x)) <= degree:
            raise DataError(f"{call.node} needs more than {degree} distinct values of {call.argument('x')}.")
        return bases.learn_polynomials(x, degree)

    return _squeeze(bases.polynomials(x, **call.learned(learn)))


def _spline(call: _Call) -> np.ndarray:
    x, intercept, natural = call.vector(), call.flag("intercept"), call.node.value == "ns"
    degree = call.whole("degree", 3, 1, MAX_DEGREE)
    least = (1 if natural else degree) + intercept

    def learn() -> list[float]:
        ends = sorted(call.numbers("Boundary.knots")) if "Boundary.knots" in call.arguments else [x.min(), x.max()]
        if len(ends) != 2 or not len(inside := x[(x >= ends[0]) & (x <= ends[1])]):
            raise call.node.error("Boundary.knots must be two numbers with data between them.")
        if "knots" in call.arguments:
            inner = sorted(call.numbers("knots"))
        else:
            count = call.whole("df", least, least, MAX_BASIS) - least
            inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]).tolist()
        if ends[0] == ends[1] or len(inner) > MAX_BASIS or not all(ends[0] < knot < ends[1] for knot in inner):
            raise DataError(f"The knots of {call.node} must lie inside the range of the data. Use fewer, or give them.")
        return [float(knot) for knot in (ends[0], *inner, ends[1])]

    knots = call.learned(learn)
    call.reserve(len(knots) + degree)
    return _squeeze(
        bases.natural_splines(x, knots, intercept) if natural else bases.b_splines(x, knots, degree, intercept)
    )


def _squeeze(basis: np.ndarray) -> np.ndarray:
    return basis[:, 0] if basis.shape[1] == 1 else basis


def _pairwise(function: Callable) -> Callable[[_Call], _Value]:
    return lambda call: function(call.numeric("x"), call.numeric("y"))


_FUNCTIONS: dict[str, tuple[Callable[[_Call], _Value], str]] = {
    "I": (_Call.value, "x"),
    "log": (_log, "x base"),
    "round": (lambda call: np.round(call.numeric(), call.whole("digits", 0, -15, 15)), "x digits"),
    "pmin": (_pairwise(np.minimum), "x y"),
    "pmax": (_pairwise(np.maximum), "x y"),
    "ifelse": (_ifelse, "test yes no"),
    "factor": (_factor, "x levels"),
    "as.factor": (_factor, "x"),
    "C": (_factor, "x"),
    "relevel": (_relevel, "x ref"),
    "as.character": (_as_character, "x"),
    "as.numeric": (_as_numeric, "x"),
    "as.integer": (lambda call: np.trunc(_as_numeric(call)), "x"),
    "scale": (_scale, "x center scale"),
    "poly": (_poly, "x degree raw"),
    "bs": (_spline, "x df knots degree intercept Boundary.knots"),
    "ns": (_spline, "x df knots intercept Boundary.knots"),
}
_PLACES = {
    "cbind": "on the left, as in cbind(y1, y2) ~ x",
    "offset": "on its own in the fixed part, as in y ~ x + offset(z)",
    "ide": "after a bar, as in (1 | ide(animal))",
    "joint": "after a bar, as in (1 | joint(animal, dam))",
}
