"""A data frame that prints with a note below it."""

import textwrap

import pandas as pd

from modac.tables import markup

_WIDTH = 100


def with_note(text: str, note: str) -> str:
    return f"{text}\n{textwrap.fill(note, _WIDTH, break_on_hyphens=False)}"


class NotedFrame(pd.DataFrame):
    """Shows ``attrs["note"]``. Whatever is computed from it is a plain frame."""

    def __repr__(self) -> str:
        return with_note(super().__repr__(), self.attrs["note"])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + markup.html_notes([self.attrs["note"]])


def noted(frame: pd.DataFrame, note: str | None) -> pd.DataFrame:
    """Give the frame with the note, if there is one."""
    if note is not None:
        frame = NotedFrame(frame)
        frame.attrs["note"] = note
    return frame
