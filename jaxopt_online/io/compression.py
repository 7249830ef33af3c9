"""Recognise compressed data by its first bytes, and expand it a bounded piece at a time.

The file classes of these libraries are not used: some take a truncated frame, or a damaged second
stream, for the end of the data.
"""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import zstandard

from jaxopt_online.io.errors import FileFormatError

_OUTPUT_BYTES = 2**18
_MAX_WINDOW_BYTES = 2**30
_LINE = re.compile(rb"[^\0]{3,}\n")


class DamagedArchiveError(Exception):
    """Compressed data broke off or failed a check. Whoever counts the lines adds the place."""


class _Codec(NamedTuple):
    name: str
    magic: bytes
    new_decompressor: Callable[[], Any]
    # A decompressor that cannot limit its output is fed so little that the output stays within 32 MiB.
    input_bytes: int
    limits_output: bool


_CODECS = (
    _Codec("gzip", rb"\x1f\x8b", lambda: zlib.decompressobj(wbits=31), 2**14, False),
    _Codec("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2Decompressor, 2**16, True),
    _Codec("xz", rb"\xfd7zXZ\x00", lambda: lzma.LZMADecompressor(memlimit=_MAX_WINDOW_BYTES), 2**16, True),
    _Codec(
        "zstd",
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda: zstandard.ZstdDecompressor(max_window_size=_MAX_WINDOW_BYTES).decompressobj(),
        2**10,
        False,
    ),
)


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """The first `size` bytes, and the stream again from its start: a pipe cannot seek back.

    A line of text ends the wait, since no format is told by what follows one, and a pipe may pause there.
    """
    head = b""
    while len(head) < size and not _LINE.match(head) and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head[:size], chain([head], chunks)


def is_compressed(head: bytes) -> bool:
    return any(re.match(codec.magic, head) for codec in _CODECS)


def decompressed(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    """The same data with its compression, if any, undone. A download is often compressed twice."""
    for _ in range(3):
        head, chunks = peek(chunks, 10)
        codec = next((codec for codec in _CODECS if re.match(codec.magic, head)), None)
        if codec is None:
            return chunks
        chunks = _expand(chunks, codec)
    raise FileFormatError(f"{name} is compressed more than twice; unpack it first")


def _expand(chunks: Iterator[bytes], codec: _Codec) -> Iterator[bytes]:
    decompressor = codec.new_decompressor()
    step = codec.input_bytes
    for piece in (chunk[at : at + step] for chunk in chunks for at in range(0, len(chunk), step)):
        while piece:
            if decompressor.eof:  # another stream may follow, after padding
                if not (piece := piece.lstrip(b"\0")):
                    break
                decompressor = codec.new_decompressor()
            yield from _feed(decompressor, piece, codec)
            piece = decompressor.unused_data if decompressor.eof else b""
    if not decompressor.eof:
        raise DamagedArchiveError(f"the {codec.name} archive is truncated; copy or download it again")


def _feed(decompressor: Any, piece: bytes, codec: _Codec) -> Iterator[bytes]:
    try:
        if codec.limits_output:
            yield decompressor.decompress(piece, _OUTPUT_BYTES)
            while not (decompressor.eof or decompressor.needs_input):
                yield decompressor.decompress(b"", _OUTPUT_BYTES)
        else:
            output = decompressor.decompress(piece)
            yield from (output[at : at + _OUTPUT_BYTES] for at in range(0, len(output), _OUTPUT_BYTES))
    except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise DamagedArchiveError(f"the {codec.name} archive is damaged ({error})") from None
