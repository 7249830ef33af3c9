"""Cut a file into pieces of whole lines and about equal size, of which a process reads only its own."""

import hashlib
import os
import re
import stat
from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import IO

from jaxopt_online.io.compression import DamagedArchiveError, is_compressed
from jaxopt_online.io.diagnosis import binary_kind
from jaxopt_online.io.errors import FileFormatError
from jaxopt_online.io.source import Lines, as_text, open_source, whole_lines, with_line_feeds

_READ_BYTES = 2**16
_SAMPLES = 16


def file_digest(path: str | os.PathLike[str]) -> str | None:
    """Tells copies of one file from different files, at a glance. None for what can be read only once."""
    if path == "-" or not stat.S_ISREG((status := os.stat(path)).st_mode):
        return None
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        for sample in range(_SAMPLES + 1):
            file.seek(max(status.st_size - 4096, 0) * sample // _SAMPLES)
            digest.update(file.read(4096))
    return f"{status.st_size} {digest.hexdigest()[:16]}"


class Pieces:
    """The `wanted` ones of `total` pieces of a file. A line goes to the piece in which it starts.

    Attributes:
        line_counts: Of each wanted piece. Empty if the lines are counted on the way, or need not be.
    """

    def __init__(self, path: str, wanted: range, total: int) -> None:
        self._path, self._total = path, total
        self._cuts: list[int] = []
        self.line_counts: list[int] = []
        if total == 1:
            return
        with open(path, "rb") as file:
            is_plain = _is_plain(file)
            size = os.fstat(file.fileno()).st_size if is_plain else _size_as_text(path)
            self._cuts = [size * piece // total for piece in range(wanted.start, wanted.stop + 1)]
            if is_plain:
                self._cuts = [_next_line_start(file, cut) for cut in self._cuts]
                ranges = pairwise(self._cuts)
                self.line_counts = [sum(text.count(b"\n") for text in _between(file, *each)) for each in ranges]

    def read(self, lines_before: int) -> Iterator[tuple[int, Lines]]:
        """Blocks of lines, each with the place of its piece among the wanted ones."""
        if not self.line_counts:
            yield from self._read_from_the_start()
            return
        first_lines = accumulate(self.line_counts, initial=lines_before + 1)
        with open(self._path, "rb") as file:
            for piece, (start, stop) in enumerate(pairwise(self._cuts)):
                blocks = whole_lines(self._path, _between(file, start, stop), next(first_lines))
                yield from ((piece, lines) for lines in blocks)

    def _read_from_the_start(self) -> Iterator[tuple[int, Lines]]:
        """For a file in which there is no seeking. Other pieces are not parsed or kept."""
        with open_source(self._path) as (_, blocks):
            if self._total == 1:
                yield from ((0, lines) for lines in blocks)
                return
            offset = 0
            for lines in blocks:
                text, start = lines.text, 0
                while start < len(text):
                    piece = bisect_right(self._cuts, offset + start) - 1
                    if piece == len(self._cuts) - 1:
                        return
                    stop = text.find(b"\n", self._cuts[piece + 1] - offset - 1) + 1 or len(text)
                    if piece >= 0:
                        yield piece, Lines(lines.name, lines.line_at(start), text[start:stop])
                    start = stop
                offset += len(text)


def _is_plain(file: IO[bytes]) -> bool:
    """Whether the bytes are the text, and its lines end in line feeds."""
    head = file.read(_READ_BYTES)
    is_text = not (is_compressed(head) or binary_kind(head[:512]) or b"\0" in head)
    return is_text and not re.search(rb"\r[^\n]", head)


def _size_as_text(path: str) -> int:
    try:
        with open(path, "rb") as file:
            return sum(map(len, as_text(path, file)))
    except DamagedArchiveError as error:
        raise FileFormatError(f"{path}: {error}") from None


def _next_line_start(file: IO[bytes], offset: int) -> int:
    if offset == 0:
        return 0
    file.seek(offset - 1)
    while (text := file.readline(_READ_BYTES)) and not text.endswith(b"\n"):
        pass
    return file.tell()


def _between(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    file.seek(start)
    return with_line_feeds(file.read(min(_READ_BYTES, stop - at)) for at in range(start, stop, _READ_BYTES))
