"""Passes over the rows of many sources. One thread reads and expands, one parses, and the caller's is free to learn."""

import os
import sys
import warnings
from collections import deque
from collections.abc import Collection, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import groupby
from numbers import Integral

import numpy as np

from jaxopt_online.io.blocks import Block, QuickScan, parse_blocks
from jaxopt_online.io.errors import DataWarning
from jaxopt_online.io.label_stream import StreamLabels
from jaxopt_online.io.numerals import Tokens
from jaxopt_online.io.rows import Rows
from jaxopt_online.io.source import Source, name_of
from jaxopt_online.io.texts import Mark, OtherDataError, Text, checked_sources, from_mark, is_regular, read_texts
from jaxopt_online.io.waiting import IsCancelled, ahead, never
from jaxopt_online.io.windows import Bookmark, Cutting, Parsed, Piece

_WORTH_COMPILING = 2**24
"""The bytes from which on the compiled scanner saves more time than its compiling takes."""
_AHEAD = 3


class RowStream:
    """`known` names the classes of a model."""

    def __init__(
        self,
        source: Source | Iterable[Source],
        dtype: np.dtype,
        hash_bits: int | None,
        *,
        passes: int = 1,
        cutting: Cutting = Cutting(),  # noqa: B008
        known: Collection[str] = (),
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
        self._dtype, self._hash_bits, self._passes, self._cutting = dtype, hash_bits, passes, cutting
        self._end = Mark()  # of the text that was parsed last
        self._notices: dict[str, str] = {}
        self._scanner = _LateScanner(hash_bits, sum(os.path.getsize(each) for each in self.sources if is_regular(each)))

    def pieces(self, place: Bookmark = Bookmark(), is_cancelled: IsCancelled = never) -> Generator[Piece, None, None]:  # noqa: B008
        """From `place` to the end of the last pass. It warns from the caller's thread."""
        told, depth = 0, 1 if self._cutting.shuffle_buffer else _AHEAD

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
            last = deque(read_texts(self.sources, is_cancelled), maxlen=1)
            if not last or last[0].end != place.whole:
                raise OtherDataError(f"the text of {self.name} is not what was read before")
        for number in range(place.pass_number, self._passes):
            with closing(ahead(partial(read_texts, self.sources), _AHEAD, is_cancelled)) as all_texts:
                texts = from_mark(all_texts, place.start, place.end) if place.size else all_texts
                yield from self._cutting.windows(self._parsed(texts, place.start), place)
            if place.whole not in (None, self._end):
                raise ValueError(f"{self.name} changed between two passes over it")
            place = Bookmark(number + 1, whole=self._end)

    def _parsed(self, texts: Iterator[Text], start: Mark) -> Iterator[Parsed]:
        without_rows = set(range(start.source + bool(start.offset), len(self.sources)))
        for number, own in groupby(texts, lambda text: text.end.source):
            is_whole = number in without_rows
            blocks = self.labels.vetted(self._blocks(own, at_start=is_whole), is_whole=is_whole)
            for block, end in blocks:
                if self.first_zero is None and self._hash_bits is None and not block.indices.all():
                    cause = "index 0 first occurs here, and the rows are being counted from 1; pass zero_based=True"
                    self.first_zero = block.refuse(block.entry_starts[block.indices == 0].min(), cause)
                without_rows.discard(number)
                yield Parsed(Rows(self.labels.column(block), block.indptr, block.indices, block.values), start, end)
                start = end
        if without_rows and len(without_rows) < len(self.sources):
            more = f", nor do {len(without_rows) - 1:,} more files" if len(without_rows) > 1 else ""
            self._notices.setdefault("empty", f"{name_of(self.sources[min(without_rows)])} holds no rows{more}")

    def _blocks(self, texts: Iterable[Text], *, at_start: bool) -> Iterator[tuple[Block, Mark]]:
        parse = partial(parse_blocks, dtype=self._dtype, notices=self._notices, hash_bits=self._hash_bits)
        for lines, end in texts:
            self._end = end
            for block in parse([lines], at_start=at_start, quick=self._scanner):
                at_start = False
                yield block, end


def check_whole(name: str, number: object, least: int) -> None:
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {number!r}")


class _LateScanner:
    """Gives up on every text until the compiled scanner is worth having, and is ready. It never brings in JAX."""

    def __init__(self, hash_bits: int | None, expected_bytes: int) -> None:
        self._hash_bits, self._bytes = hash_bits, expected_bytes
        self._compiled: Future[QuickScan] | None = None

    def __call__(self, text: bytes) -> Tokens | None:
        self._bytes += len(text)
        if self._compiled is None and self._bytes >= _WORTH_COMPILING and sys.modules.get("jax"):
            worker = ThreadPoolExecutor(1)
            self._compiled = worker.submit(self._compile)
            worker.shutdown(wait=False)
        # It cannot serve where JAX was told to leave out the CPU.
        is_ready = self._compiled is not None and self._compiled.done() and not self._compiled.exception()
        return self._compiled.result()(text) if is_ready and self._compiled else None

    def _compile(self) -> QuickScan:
        from jaxopt_online.io.compiled import CompiledScanner

        scanner = CompiledScanner(self._hash_bits)
        scanner(b"\n")
        return scanner
