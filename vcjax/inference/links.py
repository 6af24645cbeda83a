"""The way back from the scale of the linear predictor to that of the response.

Means and predictions are found on the former. A `Link` is all that they need to know of the latter.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vcjax.errors import OptionError
from vcjax.formula.syntax import Node, parse
from vcjax.formula.traits import split
from vcjax.inference.fitted import Fitted

if TYPE_CHECKING:
    from vcjax.families import Family

Function = Callable[[np.ndarray], np.ndarray]


class Link(NamedTuple):
    """A monotone inverse link, and its derivative."""

    inverse: Function
    derivative: Function
    ratio: "Link | None" = None  # takes a difference on the link's scale to a ratio, if a ratio is what it stands for

    def back(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A table's `estimate`, `se`, `lower` and `upper` on the response's scale; `se` by the delta method."""
        if self is IDENTITY:
            return columns
        with np.errstate(over="ignore"):
            ends = self.inverse(columns["lower"]), self.inverse(columns["upper"])
            se = np.abs(self.derivative(columns["estimate"])) * columns["se"]
            estimate = self.inverse(columns["estimate"])
        return columns | {"estimate": estimate, "se": se, "lower": np.minimum(*ends), "upper": np.maximum(*ends)}


IDENTITY = Link(lambda eta: eta, np.ones_like)
SQUARE_ROOT = Link(lambda eta: np.maximum(eta, 0) ** 2, lambda eta: 2 * np.maximum(eta, 0))  # no root is negative
_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0, "log1p": np.e}


def logarithm(base: float = np.e) -> Link:
    """The link of log(y), to this base."""
    power = Link(lambda eta: base**eta, lambda eta: np.log(base) * base**eta)
    return power._replace(ratio=power)


def _constant(node: Node) -> float | None:
    return float(node.value) if node.kind == "number" else None


def _undoing(response: Node) -> Link | None:
    """For y, and for a logarithm or square root of y or of y + c. Anything else inside counts as the response."""
    response = response.unwrapped()
    if response.is_call("I"):
        return _undoing(response.args[0])
    if response.kind == "name":
        return IDENTITY
    if not response.is_call("sqrt", *_BASES) or response.marks[0] not in ("", "x"):
        return None
    base = _constant(response.args[1]) if len(response.args) > 1 else _BASES.get(response.value, np.e)
    if base is None:
        return None
    link = SQUARE_ROOT if response.value == "sqrt" else logarithm(base)
    inside, shift = response.args[0].unwrapped(), float(response.value == "log1p")
    if inside.is_chain("+", "-"):
        signs = [-1 if mark == "-" else 1 for mark in ("+", *inside.marks)]
        shift += sum(sign * (_constant(part) or 0) for sign, part in zip(signs, inside.args, strict=True))
    return Link(lambda eta: link.inverse(eta) - shift, link.derivative) if shift else link


def _of_family(family: "Family") -> Link:
    """A difference of logits is the logarithm of an odds ratio."""
    from vcjax.families.links import LINKS

    if family.name == "ordinal":
        raise OptionError(
            "An ordinal response has no mean, so means and limits are on the latent scale only. "
            "predict(scale='response'), without an interval, gives the chance of each category."
        )
    own = LINKS[family.link]
    ratio = logarithm() if family.link in ("log", "logit") else None
    return IDENTITY if family.link == "identity" else Link(own.inverse, own.slope, ratio)


def links(fit: Fitted, scale: str) -> list[Link]:
    """For each trait, the link that takes its results to this scale."""
    if scale not in ("link", "response"):
        raise OptionError(f"scale is 'link' or 'response', not {scale!r}.")
    if scale == "link":
        return [IDENTITY] * len(fit.design.responses)
    if fit.family is not None:
        return [_of_family(fit.family)]
    sides, found = [parse(text).args[0].unwrapped() for text in split(fit.design.formula)], []
    for response in (own for left in sides for own in (left.args if left.is_call("cbind") else [left])):
        if (link := _undoing(response)) is None:
            raise OptionError(f"scale='response' undoes a logarithm or a square root, and cannot undo {response}.")
        found.append(link)
    return found


def by_trait(found: list[Link], trait: np.ndarray) -> Link:
    """One link for a column of values, whose rows belong to these traits."""
    if all(link is found[0] for link in found):
        return found[0]

    def each(functions: list[Function]) -> Function:
        return lambda eta: np.select([trait == t for t in range(len(found))], [own(eta) for own in functions])

    return Link(each([link.inverse for link in found]), each([link.derivative for link in found]))
