"""What a fit remembers in order to build its columns for new rows, and its plain JSON form."""

from collections.abc import Collection
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcjax.design.expressions import evaluate_numbers
from vcjax.design.factors import level_labels
from vcjax.design.frame import Frame
from vcjax.design.groups import Grouping
from vcjax.design.layout import Layout, Term, Variable
from vcjax.design.random_terms import related_ids, term_values
from vcjax.design.rank import Aliasing
from vcjax.design.table import Table
from vcjax.design.traits import Stacking
from vcjax.errors import FileError, OptionError, VcjaxError
from vcjax.formula.syntax import Node, parse
from vcjax.labels import canonical
from vcjax.runtime import memory

FORMAT = 1


@dataclass(frozen=True)
class RandomRecipe:
    name: str
    layout: Layout
    parts: tuple[Grouping, ...]
    related: bool


@dataclass(frozen=True)
class NewTerm:
    """A random term in new rows: row i gets Σₚ values[i, p] · u[labels[index[i, p]]]."""

    position: int  # in `Design.terms`
    name: str
    index: np.ndarray  # (rows, parts); −1, with zero values, for a missing row or an unknown parent
    values: np.ndarray  # (rows, parts, k)
    labels: pd.Index  # distinct strings, spelled as `level_labels(term.levels)` spells the fitted ones

    def locate(self, levels: pd.Index) -> np.ndarray:
        """(rows, parts) positions among the fitted levels; −1 for a new level, or where `index` is −1."""
        return np.append(level_labels(levels).get_indexer(self.labels), -1)[self.index]


@dataclass(frozen=True)
class NewRows:
    """One row for each row of the new table and each trait, in that order. Missing rows hold zeros."""

    X: np.ndarray
    offset: np.ndarray | None
    missing: np.ndarray  # a needed value is missing
    not_estimable: np.ndarray  # the mean depends on a column that was dropped as aliased
    terms: tuple[NewTerm, ...]
    source_rows: np.ndarray
    trait: np.ndarray
    table_index: pd.Index


@dataclass(frozen=True)
class Recipe:
    responses: tuple[str, ...]
    fixed: Layout  # its terms, variables and levels are what a type III test needs
    aliasing: tuple[Aliasing, ...]  # for each trait, which columns of `fixed` are in X
    offsets: tuple[str, ...]
    random: tuple[RandomRecipe, ...]
    state: dict[str, Any]  # what scale(), poly() and the like learned

    def apply(self, data: Any, *, random: bool | Collection[str] = True) -> NewRows:
        """Build the columns for a new table. `random` is True for all random terms, False for none, or their names."""
        table, chosen = Table(data), self._choose(random)
        layouts = [self.fixed, *(term.layout for term in chosen.values())]
        texts = [*self.offsets, *(text for layout in layouts for text in layout.variables)]
        needed = [name for text in texts for name in parse(text).names()]
        needed += [name for term in chosen.values() for part in term.parts for name in part.required()]
        missing = table.missing(name for name in needed if name != "pi" or "pi" not in self.state)
        frame = Frame(table, ~missing, self.state, learning=False)
        stacking = Stacking.of(self.responses, np.ones((len(table), len(self.aliasing)), bool))
        columns = sum(layout.intercept + sum(layout.widths()) for layout in layouts) * stacking.count
        memory.require(24 * len(stacking.record) * columns, "Prediction", "Predict fewer rows at a time.")

        full = _pad(self.fixed.matrix(self.fixed.read(frame), len(frame)), frame, 0)
        offset = None
        if self.offsets:
            total = np.sum([evaluate_numbers(parse(text), frame) for text in self.offsets], axis=0)
            offset = stacking.repeat(_pad(total, frame, 0))
        return NewRows(
            X=stacking.spread([full[:, found.kept] for found in self.aliasing]),
            offset=offset,
            missing=stacking.repeat(missing),
            not_estimable=np.stack([found.violated(full) for found in self.aliasing], axis=1).ravel(),
            terms=tuple(_new_term(position, term, frame, stacking) for position, term in chosen.items()),
            source_rows=stacking.record,
            trait=stacking.trait,
            table_index=table.index,
        )

    def _choose(self, random: bool | Collection[str]) -> dict[int, RandomRecipe]:
        if isinstance(random, bool):
            return dict(enumerate(self.random)) if random else {}
        wanted, names = [random] if isinstance(random, str) else list(random), [term.name for term in self.random]
        for name in wanted:
            if name not in names:
                raise OptionError(f"The fit has no random term {name!r}. It has {', '.join(names) or 'none'}.")
        return {position: term for position, term in enumerate(self.random) if term.name in wanted}

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, **_plain(self)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Recipe":
        try:
            if saved["format"] != FORMAT:
                raise FileError(f"The saved design has format {saved['format']!r}; this version reads format {FORMAT}.")
            fixed = _load_layout(saved["fixed"])
            recipe = cls(
                responses=_strings(saved["responses"]),
                fixed=fixed,
                aliasing=tuple(_load_aliasing(item, fixed) for item in saved["aliasing"]),
                offsets=_expressions(saved["offsets"]),
                random=tuple(map(_load_random, saved["random"])),
                state={text: _load_state(parse(text), item) for text, item in saved["state"].items()},
            )
            _expect(len(recipe.aliasing) == max(1, len(recipe.responses)))
        except FileError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError, VcjaxError) as error:
            raise FileError("The saved design is damaged: its description of the columns cannot be read.") from error
        return recipe


def _pad(values: np.ndarray, frame: Frame, fill: int) -> np.ndarray:
    """From the complete rows to all rows of the table."""
    if len(frame) == len(frame.table):
        return values
    padded = np.full((len(frame.table), *values.shape[1:]), fill, values.dtype)
    padded[frame.rows] = values
    return padded


def _new_term(position: int, term: RandomRecipe, frame: Frame, stacking: Stacking) -> NewTerm:
    factors = [part.read(frame) for part in term.parts]
    spelled = [canonical(related_ids(factor)) if term.related else level_labels(factor.levels) for factor in factors]
    labels = pd.Index(pd.unique(np.concatenate([own.to_numpy(object) for own in spelled])), dtype=object)
    columns = [
        np.append(labels.get_indexer(own), -1)[factor.codes] for own, factor in zip(spelled, factors, strict=True)
    ]
    index = _pad(np.stack(columns, axis=1).astype(np.int32), frame, -1)
    effects = _pad(term.layout.matrix(term.layout.read(frame), len(frame)), frame, 0)
    return NewTerm(position, term.name, stacking.repeat(index), term_values(effects, index, stacking), labels)


def _plain(value: Any) -> Any:
    if isinstance(value, Node):
        return str(value)
    if is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _expect(condition: bool) -> None:
    if not condition:
        raise ValueError("inconsistent fields")


def _strings(saved: Any) -> tuple[str, ...]:
    _expect(isinstance(saved, list) and all(isinstance(item, str) for item in saved))
    return tuple(saved)


def _expressions(saved: Any) -> tuple[str, ...]:
    for text in (texts := _strings(saved)):
        parse(text)
    return texts


def _numbers(saved: Any) -> list[float]:
    _expect(isinstance(saved, list) and bool(np.isfinite(saved).all()))
    return [float(item) for item in saved]


def _load_state(call: Node, saved: Any) -> Any:
    if call.is_call("as.numeric", "as.integer"):
        return None if saved is None else list(dict.fromkeys(_strings(saved)))
    if call.is_call("poly"):
        shifts, norms = _numbers(saved["shifts"]), _numbers(saved["norms"])
        _expect(len(norms) == len(shifts) + 1 and all(norms))
        return {"centre": float(saved["centre"]), "width": float(saved["width"]), "shifts": shifts, "norms": norms}
    if call.is_call("bs", "ns"):
        knots = _numbers(saved)
        _expect(len(knots) > 1 and knots == sorted(knots) and knots[0] < knots[-1])
        return knots
    if call.is_call("scale"):
        centre, spread = _numbers(saved)
        return [centre, spread]
    return float(saved)


def _load_layout(saved: dict[str, Any]) -> Layout:
    variables = {}
    for text in _expressions(list(saved["variables"])):
        item = saved["variables"][text]
        levels, width = None if item["levels"] is None else _strings(item["levels"]), int(item["width"])
        _expect(width > 0 and (levels is None or len(set(levels)) == len(levels) == width))
        variables[text] = Variable(text, levels, width)
    terms = tuple(Term(_strings(item["variables"]), tuple(map(bool, item["contrasts"]))) for item in saved["terms"])
    layout = Layout(bool(saved["intercept"]), variables, terms)
    _expect(all(layout.widths()))
    return layout


def _load_aliasing(saved: dict[str, Any], layout: Layout) -> Aliasing:
    kept, dropped = np.array(saved["kept"], int), np.array(saved["dropped"], int)
    _expect(len(kept) + len(dropped) == layout.intercept + sum(layout.widths()))
    _expect(sorted([*kept, *dropped]) == list(range(len(kept) + len(dropped))))
    combinations = np.array(saved["combinations"], float).reshape(len(kept), len(dropped))
    return Aliasing(kept, dropped, combinations, np.array(saved["scales"], float).reshape(len(dropped)))


def _load_random(saved: dict[str, Any]) -> RandomRecipe:
    parts = tuple(
        Grouping(
            tuple(map(parse, _strings(item["variables"]))),
            None if item["parent"] is None else str(item["parent"]),
            bool(item["zero_is_unknown"]),
        )
        for item in saved["parts"]
    )
    _expect(bool(parts) and all(part.variables for part in parts))
    return RandomRecipe(str(saved["name"]), _load_layout(saved["layout"]), parts, bool(saved["related"]))
