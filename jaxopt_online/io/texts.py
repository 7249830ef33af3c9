"""The text of many sources, one after another, and places in it to which a later process can return."""

import errno
import os
import stat
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, TypeGuard

from jaxopt_online.io.source import Lines, Source, name_of, streamed_lines
from jaxopt_online.io.waiting import CancelledError, IsCancelled


class OtherDataError(ValueError):
    """The sources no longer hold the text that a mark was set in."""


class Mark(NamedTuple):
    """A place between two lines, in text that has been expanded and decoded."""

    source: int = 0
    offset: int = 0
    checksum: int = 0
    """The CRC-32 of all text before it, that of earlier sources included."""


class Text(NamedTuple):
    lines: Lines
    end: Mark


def checked_sources(source: Source | Iterable[Source]) -> list[Source]:
    """A missing file is found now, and not after those before it have been read."""
    given: Any = source
    is_one = isinstance(given, str | bytes | os.PathLike) or hasattr(given, "read") or not isinstance(given, Iterable)
    sources = [given] if is_one else list(given)
    if not sources:
        raise ValueError("source is an empty list; name at least one file")
    for each in sources:
        name = name_of(each)
        if _is_path(each) and (stat.S_ISDIR(os.stat(each).st_mode) or not os.access(each, os.R_OK)):
            code = errno.EISDIR if os.path.isdir(each) else errno.EACCES
            raise OSError(code, os.strerror(code), name)
    if sum(isinstance(each, str) and each == "-" for each in sources) > 1:
        raise ValueError("standard input can be read only once")
    return sources


def is_regular(source: Any) -> TypeGuard[str | os.PathLike[str]]:
    """Whether it can be read again."""
    return _is_path(source) and os.path.isfile(source)


def _is_path(source: Any) -> bool:
    return isinstance(source, os.PathLike) or (isinstance(source, str) and source != "-")


def read_texts(sources: list[Source], is_cancelled: IsCancelled, *, is_summed: bool) -> Generator[Text, None, None]:
    """Checksums take a third as long as parsing, so they stay 0 unless `is_summed`."""
    checksum = 0
    for number, source in enumerate(sources):
        offset = 0
        with closing(streamed_lines(source, is_cancelled)) as blocks:
            for lines in blocks:
                if is_cancelled():
                    raise CancelledError
                offset, checksum = offset + len(lines.text), zlib.crc32(lines.text, checksum) if is_summed else 0
                yield Text(lines, Mark(number, offset, checksum))


def from_mark(texts: Iterator[Text], start: Mark, end: Mark) -> Generator[Text, None, None]:
    """The texts from `start` on, once all before `end` has proved to be what it was."""
    held, checksum = [], 0
    for lines, mark in texts:
        first = mark.offset - len(lines.text)
        if mark[:2] > start[:2]:
            cut = max(start.offset - first, 0) if mark.source == start.source else 0
            held.append(Text(Lines(lines.name, lines.line_at(cut), lines.text[cut:]), mark))
        if mark[:2] >= end[:2]:
            if mark.source != end.source or zlib.crc32(lines.text[: end.offset - first], checksum) != end.checksum:
                line = lines.line_at(max(end.offset - first, 0)) - 1
                raise OtherDataError(f"the text up to line {line:,} of {lines.name} is not what was read before")
            break
        checksum = mark.checksum
    else:
        raise OtherDataError("the data now ends before the place that was reached")
    while held:
        yield held.pop(0)
    yield from texts
