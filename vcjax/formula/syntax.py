"""Formula text to a syntax tree and back, with R's grammar. Nothing here runs any code."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from vcjax.errors import FormulaError, TooLargeError

MAX_LENGTH = 100_000
MAX_DEPTH = 50

_PRECEDENCE = {
    **dict.fromkeys(["~"], 1),
    **dict.fromkeys(["|", "||"], 2),
    **dict.fromkeys(["&"], 3),
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], 5),
    **dict.fromkeys(["+", "-"], 6),
    **dict.fromkeys(["*", "/"], 7),
    **dict.fromkeys(["%in%", "%%", "%/%"], 8),
    **dict.fromkeys([":"], 9),
    **dict.fromkeys(["^"], 11),
}
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_UNSPACED = {"/", ":", "^", "%%", "%/%"}
_PACKAGES = ("base", "stats", "splines", "lme4")
# Arguments that name a function or a contrast, and not a column: their position and their keyword.
_SYMBOL_ARGUMENTS = {"C": (1, "contr"), "ave": (None, "FUN")}
_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.]*")
_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<word>[A-Za-z_][A-Za-z0-9_.]*+(?![^\x00-\x7f]))  # the usual name; `_tokens` reads the others
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
      | (?P<quoted>`(?:[^`\\]|\\.)*`)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>\|\||\*\*|::|[=!<>]=|%in%|%/?%|[-+*/:^~|&!<>=(),\[\]])""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True)
class Node:
    """One expression. Operators of equal precedence share a `chain` node, so a long sum is not a deep tree."""

    kind: str  # name, dot, number, constant, string, logical, symbol, call, index, parens, prefix or chain
    value: str = ""  # the name, the literal, the function, the prefix operator, or the comma of x[, j]
    args: tuple["Node", ...] = ()
    marks: tuple[str, ...] = ()  # a chain's operators, or a call's argument names ("" where positional)
    at: int = field(default=0, compare=False)
    source: str = field(default="", compare=False, repr=False)
    package: str = ""  # "splines::" or the like, which shows in the names of columns and means nothing more

    def __str__(self) -> str:
        return self.text

    @cached_property
    def text(self) -> str:
        """The expression as R prints it, which is how columns are named."""
        match self.kind:
            case "name":
                return quote(self.value)
            case "string":
                return _enclose(self.value, '"')
            case "parens":
                return f"({self.args[0]})"
            case "prefix":
                return f"{self.value}{self.args[0]}"
            case "call":
                pairs = zip(self.marks, self.args, strict=True)
                arguments = ", ".join(f"{quote(key)} = {arg}" if key else str(arg) for key, arg in pairs)
                return f"{self.package}{self.value}({arguments})"
            case "index":
                return f"{self.args[0]}[{', ' if self.value else ''}{self.args[1]}]"
            case "chain":
                spaced = [mark if mark in _UNSPACED else f" {mark} " for mark in self.marks]
                return "".join(f"{mark}{arg}" for mark, arg in zip(["", *spaced], self.args, strict=True))
        return self.package + self.value

    @property
    def title(self) -> str:
        """The expression, with a plain column name left unquoted."""
        return self.value if self.kind == "name" else str(self)

    def is_chain(self, *operators: str) -> bool:
        """Whether this is a chain whose first operator is one of these."""
        return self.kind == "chain" and self.marks[0] in operators

    def is_call(self, *functions: str) -> bool:
        """Whether this calls one of these functions."""
        return self.kind == "call" and self.value in functions

    def unwrapped(self) -> "Node":
        """The expression without the parentheses round it."""
        return self.args[0].unwrapped() if self.kind == "parens" else self

    def names(self) -> Iterator[str]:
        """The columns that the expression reads."""
        if self.kind == "name":
            yield self.value
        for arg in self.args:
            yield from arg.names()

    def error(self, message: str) -> FormulaError:
        """An error that points at this expression in the text."""
        return _error_at(self.source, self.at, message)


@lru_cache(maxsize=32)  # a simulation fits one formula again and again
def parse(text: str) -> Node:
    """The syntax tree of a formula, or of any part of one.

    >>> print(parse("y~splines::ns(x,df=3)[,1]+(1|g)"))
    y ~ splines::ns(x, df = 3)[, 1] + (1 | g)
    """
    if len(text) > MAX_LENGTH:
        raise TooLargeError(f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    return _Parser(text).whole()


def quote(name: str) -> str:
    """A column name as it must be written in a formula."""
    is_word = _PLAIN_NAME.fullmatch(name) or (not _TOKEN.match(name) and all(map(_is_name_character, name)))
    return name if is_word and name not in ("", ".", "TRUE", "FALSE") else _enclose(name, "`")


def _enclose(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _is_name_character(character: str) -> bool:
    return character.isalnum() or character in "._" or unicodedata.category(character) in ("Mn", "Mc")


def _number_text(value: float) -> str:
    """R prints the shorter of the fixed and the scientific form."""
    if value.is_integer() and value < 1e5:
        return str(int(value))
    scientific = next(text for digits in range(17) if float(text := f"{value:.{digits}e}") == value)
    mantissa, exponent = scientific.split("e")
    fixed = f"{value:.{max(0, len(mantissa.partition('.')[2]) - int(exponent))}f}"
    return fixed if len(fixed) <= len(scientific) else scientific


def _error_at(source: str, at: int, message: str) -> FormulaError:
    start = max(0, at - 60)
    excerpt = "".join(character if character.isprintable() else " " for character in source[start : at + 40])
    lead = "…" if start else ""
    return FormulaError(f"{message}\n    {lead}{excerpt}\n    {' ' * (at - start + len(lead))}^")


class _Token(NamedTuple):
    kind: str
    text: str
    at: int
    symbol: str = ""  # the text, if it is an operator or a bracket


def _tokens(text: str) -> Iterator[_Token]:
    at = 0
    while at < len(text):
        if found := _TOKEN.match(text, at):
            kind, word, end = str(found.lastgroup), found.group(), found.end()
            if kind in ("quoted", "string"):
                yield _Token(kind, re.sub(r"\\([\\`'\"])", r"\1", word[1:-1]), at)
            elif kind == "symbol":
                symbol = "^" if word == "**" else word
                yield _Token(kind, symbol, at, symbol)
            elif kind != "space":
                yield _Token(kind, word, at)
        else:
            end = at
            while end < len(text) and _is_name_character(text[end]):
                end += 1
            if end > at:
                yield _Token("word", text[at:end], at)
            elif text[at] in "`'\"":
                raise _error_at(text, at, "This quote is never closed.")
            else:
                raise _error_at(text, at, f"Unexpected {text[at]!r}. Put an unusual column name in `back quotes`.")
        at = end
    yield _Token("end", "", len(text))


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.pending = list(_tokens(text))[::-1]
        self.next = self.pending.pop()

    def take(self) -> _Token:
        """The next token, which must not be the end."""
        token, self.next = self.next, self.pending.pop()
        return token

    def whole(self) -> Node:
        node = self.expression(0, 0)
        if self.next.kind != "end":
            raise self.unexpected()
        return node

    def node(self, kind: str, at: int, value: str = "", args: tuple = (), marks: tuple = ()) -> Node:
        return Node(kind, value, args, marks, at, self.text)

    def unexpected(self) -> FormulaError:
        token = self.next
        if token.kind == "end":
            message = "The formula ends too early."
        elif token.symbol in ("", "("):
            message = "An operator such as + is missing here. Put an unusual column name in `back quotes`."
        else:
            message = f"Unexpected {token.text!r}."
        return _error_at(self.text, token.at, message)

    def expression(self, floor: int, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise TooLargeError(f"The formula is nested more than {MAX_DEPTH} deep.")
        left = self.operand(depth)
        while self.next.symbol == "[":
            depth += 1
            left = self.index(left, depth)
        while (level := _PRECEDENCE.get(self.next.symbol, 0)) > floor:
            at, args, marks = self.next.at, [left], []
            while _PRECEDENCE.get(self.next.symbol) == level:
                marks.append(self.take().text)
                args.append(self.expression(level - (marks[-1] == "^"), depth + 1))
            left = self.node("chain", at, "", tuple(args), tuple(marks))
        if len(self.text) > MAX_DEPTH and _height(left) > MAX_DEPTH:  # each level takes a character at least
            raise TooLargeError(f"The formula is nested more than {MAX_DEPTH} deep.")
        return left

    def operand(self, depth: int) -> Node:
        if self.next.kind == "end" or self.next.symbol not in ("", "(", *_PREFIX):
            raise self.unexpected()
        token = kind, text, at, _ = self.take()
        if token.symbol == "(":
            inner = self.expression(0, depth + 1)
            self.close(token)
            return self.node("parens", at, "", (inner,))
        if token.symbol:
            return self.node("prefix", at, text, (self.expression(_PREFIX[text], depth + 1),))
        if kind == "number":
            if math.isinf(value := float(text.removesuffix("L"))):
                raise _error_at(self.text, at, "This number is too large.")
            return self.node("number", at, _number_text(value))
        if kind == "string":
            return self.node("string", at, text)
        if kind == "word" and self.next.symbol == "::":
            return self.call_in_package(token, depth)
        if kind == "word" and self.next.symbol == "(":
            return self.call(token, depth)
        special = {".": "dot", "TRUE": "logical", "FALSE": "logical"} if kind == "word" else {}
        return self.node(special.get(text, "name"), at, text)

    def index(self, target: Node, depth: int) -> Node:
        opening = self.take()
        comma = self.take().text if self.next.symbol == "," else ""
        subscript = self.expression(0, depth + 1)
        self.close(opening)
        return self.node("index", opening.at, comma, (target, subscript))

    def call_in_package(self, package: _Token, depth: int) -> Node:
        if package.text not in _PACKAGES:
            message = f"No function of {package.text} is available. The prefixes are {'::, '.join(_PACKAGES)}::."
            raise _error_at(self.text, package.at, message)
        self.take()
        if self.next.kind != "word":
            raise _error_at(self.text, self.next.at, "A function must follow ::, as in splines::ns(x, 3).")
        function = self.take()
        node = self.call(function, depth) if self.next.symbol == "(" else self.node("symbol", package.at, function.text)
        return replace(node, package=f"{package.text}::")

    def call(self, function: _Token, depth: int) -> Node:
        opening = self.take()
        args: list[Node] = []
        keys = []
        symbol_position, symbol_key = _SYMBOL_ARGUMENTS.get(function.text, (None, None))
        more = self.next.symbol != ")"
        while more:
            key = ""
            if self.next.kind in ("word", "quoted") and self.pending[-1].symbol == "=":
                key = self.take().text
                self.take()
            arg = self.expression(0, depth + 1)
            if key and arg.kind == "name" and arg.value in ("T", "F", "True", "False") and function.text != "cbind":
                arg = self.node("logical", arg.at, arg.value)
            elif arg.kind == "name" and (key == symbol_key if key else len(args) == symbol_position):
                arg = self.node("symbol", arg.at, quote(arg.value))
            args.append(arg)
            keys.append(key)
            if more := self.next.symbol == ",":
                self.take()
        self.close(opening)
        return self.node("call", function.at, function.text, tuple(args), tuple(keys))

    def close(self, opening: _Token) -> None:
        closing, name = (")", "parenthesis") if opening.symbol == "(" else ("]", "bracket")
        if self.next.kind == "end":
            raise _error_at(self.text, opening.at, f"This {name} is never closed.")
        if self.next.symbol != closing:
            raise self.unexpected()
        self.take()


def _height(node: Node) -> int:
    return 1 + max(map(_height, node.args), default=0)
