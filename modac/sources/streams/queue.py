"""The rows of a run of frames, to be taken in runs of other lengths."""

from collections.abc import Iterator

import pandas as pd


class RowQueue:
    def __init__(self, frames: Iterator[pd.DataFrame]) -> None:
        self._frames, self._waiting = frames, pd.DataFrame()

    def take(self, count: int) -> pd.DataFrame:
        """The next so many rows, or all that are left if they are fewer."""
        parts = self.take_parts(count)
        return pd.concat(parts) if parts else pd.DataFrame()

    def take_parts(self, count: int) -> list[pd.DataFrame]:
        """The same, each part with the types of its own frame."""
        parts = []
        while count:
            if not len(self._waiting):
                if (frame := next(self._frames, None)) is None:
                    break
                self._waiting = frame
                continue
            parts.append(self._waiting.iloc[:count])
            self._waiting, count = self._waiting.iloc[count:], count - len(parts[-1])
        return parts

    def rest(self) -> int:
        """Let the frames come to their end, and give the number of rows that were not taken."""
        return len(self._waiting) + sum(map(len, self._frames))
