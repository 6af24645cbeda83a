"""Tables that carry notes."""

from collections.abc import Sequence

import pandas as pd

from vcjax.report.summary import Summary


class NotedTable(pd.DataFrame):
    """A table that shows `attrs["notes"]` beneath it. Whatever is made from it is a plain DataFrame."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{Summary.of([], self.attrs.get('notes', ()))}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + Summary.of([], self.attrs.get("notes", ()))._repr_html_()


def noted(table: pd.DataFrame, notes: Sequence[str]) -> pd.DataFrame:
    """The table, with these sentences in `attrs["notes"]`."""
    table = NotedTable(table) if notes else table
    table.attrs["notes"] = list(notes)
    return table
