"""From a path, a pipe or an open file to blocks of whole lines: UTF-8, each ended by a line feed."""

import codecs
import os
import re
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from jaxopt_online.io import limits
from jaxopt_online.io.compression import DamagedArchiveError, decompressed, peek
from jaxopt_online.io.diagnosis import binary_kind
from jaxopt_online.io.errors import FileFormatError, refusal
from jaxopt_online.io.waiting import IsCancelled, Pipe, never

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

BLOCK_BYTES = 2**18
_READ_BYTES = 2**16
_SHORT_BYTES = 2**16
_BLOCKS_AHEAD = 2
_STREAM_SCALE = 8
"""A stream has larger blocks and reads, so that its threads seldom wait for the interpreter."""
_BARE_WORD = re.compile(rb"(?m)^[ \t]*+[^\s#]++[ \t]++[^\s#0-9]")

# Without a byte-order mark, the zero bytes of the first characters tell the encoding.
_WIDE_ENCODINGS = (
    (rb"\xff\xfe\0\0|[^\0]\0\0\0[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0\xfe\xff|\0\0\0[^\0]\0\0\0[^\0]", "utf-32-be"),
    (rb"\xff\xfe|[^\0]\0[^\0]\0", "utf-16-le"),
    (rb"\xfe\xff|\0[^\0]\0[^\0]", "utf-16-be"),
)


class Lines(NamedTuple):
    """Whole lines of a file, and the number (from 1) of the first."""

    name: str
    first_line: int
    text: bytes

    def line_at(self, offset: int) -> int:
        return self.first_line + self.text.count(b"\n", 0, offset)


def name_of(source: Source) -> str:
    """For messages."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if not hasattr(source, "read"):
        raise TypeError(f"source must be a path, '-' or an open file, not {type(source).__name__}")
    own_name = getattr(source, "name", None)
    return own_name if isinstance(own_name, str) and own_name else "the open file"


@contextmanager
def open_source(source: Source) -> Iterator[tuple[str, Iterator[Lines]]]:
    """A name for messages, and the blocks of lines."""
    name = name_of(source)
    with ExitStack() as stack:
        file = _opened(source, stack)
        blocks = whole_lines(name, as_text(name, file), 1)
        # A thread that waits on a pipe could not be interrupted.
        is_own_file = isinstance(source, str | os.PathLike) and source != "-" and file.seekable()
        yield name, _read_ahead(blocks, stack.enter_context(ThreadPoolExecutor(1))) if is_own_file else blocks


def streamed_lines(source: Source, is_cancelled: IsCancelled) -> Generator[Lines, None, None]:
    """Where a pipe pauses, the lines that have arrived are a block."""
    name = name_of(source)
    with ExitStack() as stack:
        file, is_paused = _opened(source, stack), never
        if Pipe.fits(file):
            is_paused = (file := Pipe(file, is_cancelled)).is_paused
        yield from whole_lines(name, as_text(name, file, _STREAM_SCALE), 1, _STREAM_SCALE, is_paused)


def _opened(source: Source, stack: ExitStack) -> Any:
    """Only a file that is opened here is closed here."""
    if not isinstance(source, str | os.PathLike):
        return source
    return getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else stack.enter_context(open(source, "rb"))


def _read_ahead(blocks: Iterator[Lines], worker: ThreadPoolExecutor) -> Iterator[Lines]:
    """Expands the next blocks while this one is parsed: xz and bzip2 take longer than the parser."""
    fetch = partial(next, blocks, None)
    upcoming = deque(worker.submit(fetch) for _ in range(_BLOCKS_AHEAD))
    while (lines := upcoming.popleft().result()) is not None:
        upcoming.append(worker.submit(fetch))
        yield lines


def as_text(name: str, file: IO[Any], scale: int = 1) -> Iterator[bytes]:
    """Reads `file` once, as UTF-8 with line feeds."""
    yield from with_line_feeds(_as_utf8(decompressed(_chunks(name, file, scale * _READ_BYTES), name), name))


def whole_lines(
    name: str, chunks: Iterator[bytes], line: int, scale: int = 1, is_paused: Callable[[], bool] = never
) -> Iterator[Lines]:
    """Blocks of about `scale * BLOCK_BYTES`, numbered from `line`; a longer line makes a longer block."""
    parts: list[bytes | bytearray | memoryview] = []  # Together they are whole lines, which are copied only once.
    size, unfinished = 0, bytearray()
    try:
        for chunk in chunks:
            line_end = chunk.find(b"\n")
            if len(unfinished) + (len(chunk) if line_end < 0 else line_end) > limits.MAX_LINE_BYTES:
                cause = f"this line is longer than the limit of {limits.MAX_LINE_BYTES >> 20} MiB"
                raise refusal(name, line + b"".join(parts).count(b"\n"), bytes(unfinished[:80]), cause)
            if cut := chunk.rfind(b"\n") + 1:
                parts += unfinished, memoryview(chunk)[:cut]
                size, unfinished = size + len(unfinished) + cut, bytearray()
            unfinished += memoryview(chunk)[cut:]
            if size and (size >= scale * BLOCK_BYTES or is_paused()):
                parts = [text := b"".join(parts)]
                # A line of counts is told by the row after it, so a short block must hold a feature.
                if size >= _SHORT_BYTES or b":" in text or _BARE_WORD.search(text):
                    parts, size = [], 0
                    yield Lines(name, line, text)
                    line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
    except DamagedArchiveError as error:
        line += b"".join(parts).count(b"\n")
        raise FileFormatError(f"{name}, line {line}: {error}") from None
    if size or unfinished:
        yield Lines(name, line, b"".join([*parts, unfinished, b"\n" if unfinished else b""]))


def _chunks(name: str, file: IO[Any], size: int) -> Iterator[bytes]:
    try:
        while chunk := file.read(size):
            yield chunk.encode(errors="surrogatepass") if isinstance(chunk, str) else chunk
    except UnicodeError as error:
        raise FileFormatError(f"{name} cannot be decoded ({error}); open it in binary mode") from None
    except EOFError:  # from a file that the caller opened with gzip.open or the like
        raise DamagedArchiveError("the archive is truncated; copy or download it again") from None
    if chunk is None:
        raise ValueError(f"{name} is in non-blocking mode, where a pause cannot be told from the end")


def _as_utf8(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    head, chunks = peek(chunks, 512)
    if kind := binary_kind(head):
        raise FileFormatError(f"{name} is not LIBSVM data: it looks like {kind}")
    for pattern, encoding in _WIDE_ENCODINGS:
        if re.match(pattern, head):
            # What cannot be decoded is harmless in a comment, and is refused anywhere else.
            return (text.encode() for text in codecs.iterdecode(chunks, encoding, errors="replace"))
    return chunks


def with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for chunk in filter(None, chunks):
        if after_return:
            chunk = chunk.removeprefix(b"\n")
        after_return = chunk.endswith(b"\r")
        if b"\r" in chunk:
            chunk = b"\n".join(chunk.splitlines()) + (b"\n" if chunk[-1] in b"\r\n" else b"")
        yield chunk
