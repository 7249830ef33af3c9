"""Parse LIBSVM text into rows, one block of lines at a time and in memory bounded by the block."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_online.io import limits
from jaxopt_online.io.diagnosis import explain, is_word
from jaxopt_online.io.errors import FileFormatError, quote, refusal
from jaxopt_online.io.hashing import hashes, starts_a_word
from jaxopt_online.io.numerals import Scanner, Tokens
from jaxopt_online.io.source import Lines

_TOKENS_AT_ONCE = 2**14  # so that the scanner's temporaries stay in the cache

_COMMENT = re.compile(rb"#(?<![^\s0-9.]#).*")  # a '#' that is stuck to a word, as in C#, belongs to it
_QUERY_ID = re.compile(rb" qid:[\w.+-]+(?=\s)")
_QUERY_MARK = re.compile(rb"qid:(?<= qid:)")  # is found much sooner, since it does not start with a space
_COUNTS = re.compile(rb"\s*+([0-9]++(?: ++[0-9]++){1,2}) *+(?=\n\s*+\S++ ++[0-9]++:)")
_COUNTS_BEFORE_NAMES = re.compile(_COUNTS.pattern.replace(b"[0-9]++:", rb"[^\s:]++:"))

QuickScan = Callable[[bytes], Tokens | None]
"""A faster way to the tokens of plain lines. It may give up on the text, or, with a NaN, on one value."""


class Block(NamedTuple):
    """Rows in CSR form with the file's own indices, ascending in each row. Stored zeros are still there."""

    lines: Lines
    scanner: Scanner
    label_starts: np.ndarray
    labels: np.ndarray  # NaN where the label is a word
    words: list[bytes]  # those labels
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    entry_starts: np.ndarray

    def refuse(self, start: int, cause: str) -> FileFormatError:
        """The error for the token at `start`."""
        return refusal(self.lines.name, self.lines.line_at(start), self.scanner.token(start), cause)


def parse_blocks(
    texts: Iterable[Lines],
    dtype: np.dtype,
    notices: dict[str, str],
    *,
    at_start: bool = True,
    hash_bits: int | None = None,
    quick: QuickScan | None = None,
) -> Iterator[Block]:
    """Yields the blocks that hold rows. The first thing of each kind worth a warning goes in `notices`."""
    for lines in texts:
        lines = lines._replace(text=_without_extras(lines.text))
        if at_start and (counts := (_COUNTS if hash_bits is None else _COUNTS_BEFORE_NAMES).match(lines.text)):
            place = f"{lines.name}, line {lines.line_at(counts.start(1))}"
            notices["counts"] = f"{place}: skipped {quote(counts[1])}, which looks like a line of counts"
            lines = lines._replace(text=lines.text[: counts.start(1)] + lines.text[counts.end(1) :])
        if lines.text and not lines.text.isspace():
            block = _parse(lines, at_start, hash_bits, quick)
            # Names that share a column are what hashing is meant to sum.
            yield _narrowed(_in_order(block, notices if hash_bits is None else {"repeats": ""}), dtype)
            at_start = False


def _without_extras(text: bytes) -> bytes:
    """Leaves labels, pairs, spaces and line feeds. Every line keeps its number."""
    if codecs.BOM_UTF8[:1] in text:  # files that were joined have a byte-order mark each
        text = text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    for blank in (b"\t", b"\v", b"\f"):
        if blank in text:
            text = text.replace(blank, b" ")
    if b"#" in text:
        text = _COMMENT.sub(b"", text)
    if b"q" in text and _QUERY_MARK.search(text):
        text = _QUERY_ID.sub(b"", text)
    return text


def _parse(lines: Lines, at_start: bool, hash_bits: int | None, quick: QuickScan | None) -> Block:
    scanner, faults = Scanner(lines.text), list[int]()
    if (tokens := quick and _completed(quick(lines.text), scanner)) is None:
        tokens = _tokens(scanner, hash_bits, faults)
    label_starts, indptr, entry_starts, indices, values = tokens

    labels = scanner.floats(label_starts)
    word_starts = label_starts[np.isnan(labels)].tolist()
    words = [scanner.token(start) for start in word_starts]
    faults += label_starts[np.isinf(labels)][:1].tolist()
    if not_words := {word for word in set(words) if not is_word(word)}:
        faults.append(next(at for at, word in zip(word_starts, words, strict=True) if word in not_words))
    if hash_bits is not None and not lines.text.isascii():
        try:  # The same word in another encoding would get another column.
            lines.text.decode()
        except UnicodeDecodeError as error:
            faults.append(error.start)
    if faults:
        raise _diagnose(lines, scanner, min(faults), is_first_block=at_start, is_hashed=hash_bits is not None)
    return Block(lines, scanner, label_starts, labels, words, indptr, indices, values, entry_starts)


def _completed(tokens: Tokens | None, scanner: Scanner) -> Tokens | None:
    if tokens is not None and (open_ := np.flatnonzero(np.isnan(tokens.values))).size:
        colons = np.flatnonzero(scanner.bytes == ord(":"))
        tokens.values[open_] = values = scanner.floats(colons[colons.searchsorted(tokens.entry_starts[open_])] + 1)
        return tokens if np.isfinite(values).all() else None
    return tokens


def _tokens(scanner: Scanner, hash_bits: int | None, faults: list[int]) -> Tokens:
    """Adds to `faults` the places of the first control character and of the first bad pair."""
    blank = scanner.bytes <= ord(" ")
    is_start = ~blank
    is_start[1:] &= blank[:-1]
    starts = np.flatnonzero(is_start)

    line_ends = np.flatnonzero(scanner.bytes < ord(" "))
    faults += line_ends[scanner.bytes.take(line_ends) != ord("\n")][:1].tolist()
    if faults:
        return Tokens(*(starts[:0] for _ in Tokens._fields))

    is_label = np.zeros(len(starts) + 1, bool)
    is_label[0] = is_label[-1] = True
    is_label[starts.searchsorted(line_ends)] = True
    row_bounds = np.flatnonzero(is_label)
    label_starts, entry_starts = starts[row_bounds[:-1]], starts[~is_label[:-1]]
    del blank, is_start, starts

    indices, values = np.empty(len(entry_starts), np.int32), np.empty(len(entry_starts))
    for first in range(0, len(entry_starts), _TOKENS_AT_ONCE):
        starts = entry_starts[part := slice(first, first + _TOKENS_AT_ONCE)]
        pairs = _pairs(scanner, starts) if hash_bits is None else _hashed_pairs(scanner, starts, hash_bits)
        indices[part], values[part], valid = pairs
        if not valid.all():
            faults.append(int(starts[valid.argmin()]))
            break
    return Tokens(label_starts, row_bounds - np.arange(len(row_bounds)), entry_starts, indices, values)


def _hashed_pairs(scanner: Scanner, starts: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    span = scanner.bytes[starts[0] : starts[-1] + limits.MAX_NAME_BYTES + 1]
    stops = starts[0] + np.append(np.flatnonzero((span <= ord(" ")) | (span == ord(":"))), len(span) - 1)
    ends = stops[stops.searchsorted(starts)]
    lengths = ends - starts
    following = scanner.bytes.take(ends)
    has_colon, is_bare = following == ord(":"), (following <= ord(" ")) & starts_a_word(scanner.bytes.take(starts))
    is_name = (has_colon | is_bare) & (lengths > 0) & (lengths <= limits.MAX_NAME_BYTES)
    columns = hashes(scanner.quads, starts, lengths * is_name) & (2**bits - 1)
    values = np.ones(len(starts))
    values[has_colon] = scanner.floats(ends[has_colon] + 1)
    return columns, values, is_name & np.isfinite(values)


def _pairs(scanner: Scanner, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indices, ends = scanner.integers(starts)
    if not (has_digits := ends > starts).all():
        starts = starts + (scanner.bytes.take(starts) == ord("+"))
        indices, ends = scanner.integers(starts)
        has_digits = ends > starts
    has_colon = scanner.bytes.take(ends) == ord(":")
    values = scanner.floats(ends + 1)
    return indices, values, has_digits & has_colon & (indices <= limits.MAX_INDEX) & np.isfinite(values)


def _diagnose(lines: Lines, scanner: Scanner, offset: int, *, is_first_block: bool, is_hashed: bool) -> FileFormatError:
    text = lines.text
    line_start = text.rfind(b"\n", 0, offset) + 1
    start = max(line_start, text.rfind(b" ", line_start, offset) + 1)
    token = scanner.token(start)
    cause = explain(
        token[:4096],
        text[line_start : line_start + 4096].partition(b"\n")[0],
        is_label=not text[line_start:start].strip(),
        is_first_row=is_first_block and not text[:line_start].strip(),
        is_hashed=is_hashed,
    )
    return refusal(lines.name, lines.line_at(start), token, cause)


def _in_order(block: Block, notices: dict[str, str]) -> Block:
    """Sorts each row by index, and sums the entries that share one."""
    ascending = np.ones(len(block.indices) + 1, bool)
    ascending[1:-1] = block.indices[1:] > block.indices[:-1]
    ascending[block.indptr] = True
    if ascending.all():
        return block

    index_bits = int(block.indices.max()).bit_length()
    row_keys = np.arange(len(block.indptr), dtype=np.int64) << index_bits
    keys, order = _sorted(np.repeat(row_keys[:-1], np.diff(block.indptr)) | block.indices)
    indptr = block.indptr
    if not (repeats := np.flatnonzero(keys[1:] == keys[:-1]) + 1).size:
        values = block.values.take(order)
    else:
        again, order = order[repeats], np.delete(order, repeats)
        if "repeats" not in notices:
            cause = "this index is already in its row; repeated entries were summed, here and on any later line"
            notices["repeats"] = str(block.refuse(block.entry_starts[again.min()], cause))
        values, indptr = block.values.take(order), indptr - repeats.searchsorted(indptr)
        with np.errstate(over="ignore", invalid="ignore"):
            np.add.at(values, repeats - np.arange(1, len(repeats) + 1), block.values[again])
    return block._replace(
        indptr=indptr, indices=block.indices.take(order), values=values, entry_starts=block.entry_starts.take(order)
    )


def _sorted(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys in order, and the stable order. Sorting numbers is several times as fast as sorting their places."""
    place_bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + place_bits > 63:
        order = keys.argsort(kind="stable")
        return keys[order], order
    keys <<= place_bits
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & (2**place_bits - 1)
    keys >>= place_bits
    return keys, order


def _narrowed(block: Block, dtype: np.dtype) -> Block:
    with np.errstate(over="ignore", under="ignore"):
        values = block.values.astype(dtype, copy=False)
    if not (finite := np.isfinite(values)).all():
        cause = f"the value, with any others at its index, overflows {dtype.name}; scale the feature down"
        raise block.refuse(block.entry_starts[~finite].min(), cause)
    return block._replace(values=values)
