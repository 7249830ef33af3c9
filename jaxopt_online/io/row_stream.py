"""Passes over the rows of many sources. Other threads read and parse, so the caller's is free to learn."""

import os
import warnings
from collections import deque
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import groupby
from numbers import Integral

import numpy as np

from jaxopt_online.io.errors import DataWarning
from jaxopt_online.io.label_stream import StreamLabels
from jaxopt_online.io.parsing import AHEAD, Job, Parser
from jaxopt_online.io.rows import LabelledRows
from jaxopt_online.io.source import Source, name_of
from jaxopt_online.io.texts import Mark, OtherDataError, Text, checked_sources, from_mark, is_regular, read_texts
from jaxopt_online.io.waiting import IsCancelled, ahead, never
from jaxopt_online.io.windows import Bookmark, Cutting, Parsed, Piece


class RowStream:
    """`known` names the classes of a model. A later run can go on from a bookmark only if `is_resumable`."""

    def __init__(
        self,
        source: Source | Iterable[Source],
        dtype: np.dtype,
        hash_bits: int | None,
        *,
        passes: int = 1,
        cutting: Cutting = Cutting(),  # noqa: B008
        known: Collection[str] = (),
        is_resumable: bool = False,
    ) -> None:
        self.sources = checked_sources(source)
        for name, number, least in (
            ("passes", passes, 1),
            ("shuffle_buffer", cutting.shuffle_buffer, 0),
            ("seed", cutting.seed, 0),
        ):
            check_whole(name, number, least)
        if passes > 1 and (once := [name_of(each) for each in self.sources if not is_regular(each)]):
            raise ValueError(f"{once[0]} can be read only once, so it cannot give {passes} passes; name a file")
        names = [name_of(each) for each in self.sources]
        self.name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"
        self.labels = StreamLabels(known)
        self.first_zero: ValueError | None = None
        """Where index 0 first occurs, as the error that it is for a caller who has counted from 1."""
        self._hash_bits, self._passes, self._cutting = hash_bits, passes, cutting
        self._read = partial(read_texts, self.sources, is_summed=is_resumable or passes > 1)
        self._end = Mark()  # of the text that was read last
        self._notices: dict[str, str] = {}
        size = sum(os.path.getsize(each) for each in self.sources if is_regular(each))
        self._parser = Parser(dtype, hash_bits, size, self._notices)

    def pieces(self, place: Bookmark = Bookmark(), is_cancelled: IsCancelled = never) -> Generator[Piece, None, None]:  # noqa: B008
        """From `place` to the end of the last pass. It warns from the caller's thread."""
        told, depth = 0, 1 if self._cutting.shuffle_buffer else AHEAD

        def tell() -> int:
            for notice in (notices := list(self._notices.values()))[told:]:
                warnings.warn(notice, DataWarning, stacklevel=4)
            return len(notices)

        with closing(ahead(partial(self.windows, place), depth, is_cancelled)) as windows:
            for window in windows:
                told = tell()
                yield from self._cutting.pieces(window)
                del window
        tell()

    def windows(self, place: Bookmark = Bookmark(), is_cancelled: IsCancelled = never) -> Generator[Piece, None, None]:  # noqa: B008
        """Parsed in the caller's thread, not yet shuffled, and with no warnings."""
        if place.whole is not None:
            last = deque(self._read(is_cancelled), maxlen=1)
            if not last or last[0].end != place.whole:
                raise OtherDataError(f"the text of {self.name} is not what was read before")
        for number in range(place.pass_number, self._passes):
            with closing(self._parser.jobs(partial(self._texts, place), is_cancelled)) as jobs:
                yield from self._cutting.windows(self._parsed(jobs, place.start), place)
            if place.whole not in (None, self._end):
                raise ValueError(f"{self.name} changed between two passes over it")
            place = Bookmark(number + 1, whole=self._end)

    def _parsed(self, jobs: Iterator[Job], start: Mark) -> Iterator[Parsed]:
        without_rows = set(range(start.source + bool(start.offset), len(self.sources)))
        for number, own in groupby(jobs, lambda job: job.end.source):
            is_whole = number in without_rows
            blocks = self.labels.vetted(self._parser.blocks(own, at_start=is_whole), is_whole=is_whole)
            for block, end in blocks:
                if self.first_zero is None and self._hash_bits is None and block.indices.min(initial=1) == 0:
                    cause = "index 0 first occurs here, and the rows are being counted from 1; pass zero_based=True"
                    self.first_zero = block.refuse(block.entry_starts[block.indices == 0].min(), cause)
                without_rows.discard(number)
                rows = LabelledRows(self.labels.column(block), block.indptr, block.indices, block.values)
                yield Parsed(rows, start, end)
                start = end
        if without_rows and len(without_rows) < len(self.sources):
            more = f", nor do {len(without_rows) - 1:,} more files" if len(without_rows) > 1 else ""
            self._notices.setdefault("empty", f"{name_of(self.sources[min(without_rows)])} holds no rows{more}")

    def _texts(self, place: Bookmark, is_cancelled: IsCancelled) -> Generator[Text, None, None]:
        with closing(self._read(is_cancelled)) as texts:
            for text in from_mark(texts, place.start, place.end) if place.size else texts:
                self._end = text.end
                yield text


def check_whole(name: str, number: object, least: int) -> None:
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {number!r}")
