"""Arithmetic over the names of components or coefficients. It is parsed here, and never run as code."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from vcjax.errors import OptionError

FUNCTIONS = ("sqrt", "log", "exp", "abs")
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_MAX_LENGTH, _MAX_DEPTH = 10_000, 50
_LABEL = re.compile(r"\s*([^\[\]()`=]*[^\[\]()`=\s])\s*=(?!=)")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.])")
_CALL = re.compile(rf"({'|'.join(FUNCTIONS)})(?=\s*\()")
_MARK = re.compile(r"\*\*|[-+*/^()]")
_QUOTED = re.compile(r"`((?:[^`]|``)+)`")
_WORD = re.compile(r"[\w.:]+(?:\[[^\]]*\])?|.", re.DOTALL)

Token = tuple[str, Any]


@dataclass(frozen=True)
class Expression:
    label: str
    steps: tuple[Token, ...]  # in postfix order

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(value for kind, value in self.steps if kind == "name"))

    def evaluate(self, values: Mapping[str, Any], xp: Any) -> Any:
        """`xp` is numpy or jax.numpy."""
        stack: list[Any] = []
        for kind, value in self.steps:
            if kind == "operator":
                right = stack.pop()
                stack.append(_OPERATORS[value](stack.pop(), right))
            elif kind == "function":
                stack.append(getattr(xp, value)(stack.pop()))
            else:
                stack.append(values[value] if kind == "name" else xp.asarray(value))
        return stack.pop()


def _name_at(text: str, at: int, names: Sequence[str]) -> tuple[str, int] | None:
    """The longest name that starts here, and where it ends. Spaces beside its commas and brackets do not matter."""
    found = []
    for name in names:
        if name[:1] == text[at] and not _NUMBER.fullmatch(name):
            pieces = [re.escape(piece.strip()) for piece in re.split(r"([,\[\]])", name) if piece.strip()]
            pattern = r"\s*".join(pieces) + (r"(?![\w.:\[])" if re.search(r"\w$", name) else "")
            if match := re.compile(pattern).match(text, at):
                found.append((match.end(), text.startswith(name, at), name))
    return (max(found)[2], max(found)[0]) if found else None


def _unknown(word: str, text: str, names: Sequence[str]) -> OptionError:
    near = get_close_matches(word, names, 1)
    shown = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
    return OptionError(
        f"Cannot read {word!r} in {text.strip()[:200]!r}.{f' Did you mean {near[0]!r}?' if near else ''} An expression "
        f"may hold numbers, + - * / ^, brackets, {', '.join(FUNCTIONS)} and the names: {shown}."
    )


def _tokens(text: str, names: Sequence[str]) -> list[Token]:
    tokens: list[Token] = []
    at = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        named, call = _name_at(text, at, names), _CALL.match(text, at)
        token: Token
        if named and not (call and named[1] <= call.end()):
            token, at = ("name", named[0]), named[1]
        elif call:
            token, at = ("function", call[1]), call.end()
        elif match := _QUOTED.match(text, at):
            token, at = ("name", match[1].replace("``", "`")), match.end()
            if token[1] not in names:
                raise _unknown(token[1], text, names)
        elif match := _NUMBER.match(text, at):
            token, at = ("number", float(match[0])), match.end()
        elif match := _MARK.match(text, at):
            token, at = ("mark", match[0].replace("**", "^")), match.end()
        else:
            raise _unknown(_WORD.findall(text, at)[0], text, names)
        tokens.append(token)
    return tokens


class _Parser:
    def __init__(self, text: str, tokens: list[Token]) -> None:
        self.text, self.left = text.strip()[:200], tokens[::-1]
        self.steps: list[Token] = []

    def take(self, *marks: str) -> str | None:
        return self.left.pop()[1] if self.left and self.left[-1][0] == "mark" and self.left[-1][1] in marks else None

    def error(self, wanted: str) -> OptionError:
        found = f"has {self.left[-1][1]!r}" if self.left else "ends"
        return OptionError(f"The expression {self.text!r} {found} where {wanted} should be.")

    def sum(self, depth: int) -> None:
        self.product(depth)
        while mark := self.take("+", "-"):
            self.product(depth)
            self.steps.append(("operator", mark))

    def product(self, depth: int) -> None:
        self.power(depth)
        while mark := self.take("*", "/"):
            self.power(depth)
            self.steps.append(("operator", mark))

    def power(self, depth: int) -> None:
        if depth > _MAX_DEPTH:
            raise OptionError(f"The expression {self.text!r} is nested more than {_MAX_DEPTH} deep.")
        if sign := self.take("+", "-"):
            self.power(depth + 1)
            self.steps += [("function", "negative")] * (sign == "-")
            return
        self.atom(depth)
        if self.take("^"):
            self.power(depth + 1)
            self.steps.append(("operator", "^"))

    def atom(self, depth: int) -> None:
        if self.take("("):
            self.sum(depth + 1)
            if not self.take(")"):
                raise self.error("a closing bracket")
        elif not self.left or self.left[-1][0] == "mark":
            raise self.error("a name or a number")
        else:
            token = self.left.pop()
            if token[0] == "function":
                self.atom(depth + 1)
            self.steps.append(token)


def parse(text: str, names: Sequence[str]) -> Expression:
    """Read "expression" or "label = expression"."""
    if len(text) > _MAX_LENGTH:
        raise OptionError(f"An expression may have at most {_MAX_LENGTH:,} characters.")
    label = _LABEL.match(text)
    body = text[label.end() :] if label else text
    parser = _Parser(body, _tokens(body, names))
    parser.sum(0)
    if parser.left:
        raise parser.error("an operator")
    return Expression(label[1] if label else text.strip(), tuple(parser.steps))
