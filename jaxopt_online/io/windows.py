"""Gather the rows of a stream into windows, each shuffled by itself, and say how to find any row again."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxopt_online.io.rows import LabelledRows
from jaxopt_online.io.texts import Mark

_ENTRIES_AT_ONCE = 2**17


class Parsed(NamedTuple):
    """The rows of the text between two marks."""

    rows: LabelledRows
    start: Mark
    end: Mark


class Bookmark(NamedTuple):
    """A place among the rows. A window is not stored, but read and shuffled again."""

    pass_number: int = 0
    window: int = 0
    start: Mark = Mark()
    skipped: int = 0
    """The rows after `start` that belong to earlier windows."""
    end: Mark = Mark()
    """The window was read when this was reached."""
    size: int = 0
    done: int = 0
    """Of the window's rows, in their shuffled order."""
    whole: Mark | None = None
    """The end of the data, once a pass has reached it."""

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Bookmark":
        return cls._make(Mark(*each) if isinstance(each, list) else each for each in fields)

    def after(self, rows: int) -> "Bookmark":
        return self._replace(done=self.done + rows)


class Piece(NamedTuple):
    rows: LabelledRows
    bookmark: Bookmark
    """Before its first row."""


class Cutting(NamedTuple):
    shuffle_buffer: int = 0
    seed: int = 0
    multiple: int = 1
    """Every piece but the last of a pass has a multiple of this many rows."""

    def windows(self, blocks: Iterable[Parsed], place: Bookmark) -> Iterator[Piece]:
        """Of one pass, from the one that `place` is in; each in the order of the file."""
        parts: list[LabelledRows] = []
        held, to_skip, wanted = 0, place.skipped, place.size or self._rounded_up(self.shuffle_buffer)

        def window(end: Mark) -> Piece:
            whole = Piece(LabelledRows.joined(parts), place._replace(end=end, size=held))
            parts.clear()
            return whole

        for rows, start, end in blocks:
            at = min(to_skip, rows.size)
            to_skip -= at
            while at < rows.size:
                if not held:
                    place = place._replace(start=start, skipped=at)
                goal = wanted or max((held + rows.size - at) // self.multiple, 1) * self.multiple
                parts.append(rows.part(at, at + goal - held))
                held, at = held + parts[-1].size, at + parts[-1].size
                if held == goal:
                    yield window(end)
                    place = place._replace(window=place.window + 1, done=0)
                    held, wanted = 0, self._rounded_up(self.shuffle_buffer)
        if held:
            yield window(end)

    def pieces(self, window: Piece) -> Iterator[Piece]:
        """The rows of a window that are not yet done, in their order."""
        rows, place = window
        if not self.shuffle_buffer:
            if place.done < rows.size:
                yield Piece(rows.part(place.done), place)
            return
        # NumPy may change its shuffles between releases, but not the raw words of a generator.
        order = np.random.PCG64([self.seed, place.pass_number, place.window]).random_raw(rows.size).argsort()
        at_once = self._rounded_up(max(_ENTRIES_AT_ONCE * rows.size // (len(rows.values) + rows.size), 1))
        for done in range(place.done, rows.size, at_once):
            yield Piece(rows.taken(order[done : done + at_once]), place._replace(done=done))

    def _rounded_up(self, rows: int) -> int:
        return -(-rows // self.multiple) * self.multiple
