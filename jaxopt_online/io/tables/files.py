"""CSV, TSV and Parquet files as tables, a block of rows at a time. The content tells the format, and pyarrow parses."""

import csv
import io
import itertools
import re
import statistics
import tempfile
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from jaxopt_online.io import limits
from jaxopt_online.io.errors import FileFormatError, binary_kind, empty_error, warn_of_data
from jaxopt_online.io.source import Source, TextBlock, as_text, is_regular_file, source_name, split_blocks, unpacked
from jaxopt_online.io.tables import cells
from jaxopt_online.io.tables.cells import Cells, Kind, comparable
from jaxopt_online.io.tables.frames import ArrowTable, arrow_cells

_PARQUET = b"PAR1"
_SEPARATORS = "\t;,|"
_BLOCK_SCALE, _BLOCK_BYTES_A_COLUMN = 8, 2**11
"""Each column of a block costs some calls, so a wide table has larger blocks."""
_PARQUET_CELLS, _LEAST_PARQUET_ROWS = 2**19, 2**10
_TITLE_ROWS, _SAMPLE_ROWS, _SAMPLE_CELLS = 50, 1000, 2**16
_GROUPED = {mark: rf"[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}" for mark in ".,"}
"""In these, the mark might as well set off thousands."""


class Dialect(NamedTuple):
    separator: str
    names: list[str]
    header_lines: int
    decimal_mark: str | None
    """None if the first rows do not show it."""
    has_spaced_quotes: bool
    """After a space, pyarrow takes a quote for part of the cell."""


class FileTable(ArrowTable):
    """Rows of a Parquet file; or of a text file, if they have a `dialect`, and then every cell is text."""

    remedies = cells.FOR_FILES
    error_type = FileFormatError

    def __init__(
        self, name: str, frame: Any, places: np.ndarray, dialect: Dialect | None = None, categorical: Any = ()
    ) -> None:
        """`places` has each row's line, or in a Parquet file its number."""
        super().__init__(frame, frame.column_names if dialect is None else dialect.names, name)
        self._places, self._dialect, self._categorical = places, dialect, categorical
        self.gaps = self.gaps if dialect is None else cells.GAPS

    @classmethod
    def joined(cls, blocks: Iterable["FileTable"]) -> "FileTable":
        first, *_ = blocks = list(blocks)
        import pyarrow  # Reading them has shown that it is there.

        frame = pyarrow.concat_tables([block._frame for block in blocks])
        places = np.concatenate([block._places for block in blocks])
        return cls(first.name, frame, places, first._dialect, first._categorical)

    def place(self, row: int) -> str:
        return f"{'row' if self._dialect is None else 'line'} {self._places[row]}"

    def kind(self, index: int) -> Kind:
        return "categories" if self.names[index] in self._categorical else super().kind(index)

    def cells(self, index: int, *, as_words: bool = False) -> Cells:
        if self._dialect is None:
            return super().cells(index, as_words=as_words)
        from pyarrow import compute

        column = compute.utf8_trim_whitespace(self._frame.column(index))
        if self._dialect.has_spaced_quotes:
            column = compute.replace_substring_regex(column, '^"(.*)"$', r"\1")
        mark = self._dialect.decimal_mark or _decimal_mark_of(column, self._dialect.separator)
        if not as_words and (numbers := _numbers(column, mark)) is not None:
            return Cells("numbers", numbers)
        return arrow_cells(column, "text", as_words=True)._replace(decimal_mark=mark)


def check_has_pyarrow(purpose: str) -> None:
    if find_spec("pyarrow") is None:
        raise ValueError(f"{purpose} needs pyarrow; install it with: pip install pyarrow")


def read_table(source: Source, wanted: Sequence[str]) -> FileTable:
    return FileTable.joined(read_blocks(source, wanted))


def read_blocks(source: Source, wanted: Sequence[str]) -> Generator[FileTable, None, None]:
    """One or more, none of them empty. The header is the line that has the most of the `wanted` names."""
    check_has_pyarrow("reading a table")
    name, has_rows = source_name(source), False
    with unpacked(source) as (head, chunks):
        if head.startswith(_PARQUET + b"\x15"):
            blocks = _parquet_blocks(name, source, chunks)
        elif kind := binary_kind(head):
            raise FileFormatError(f"{name} is not a CSV, TSV or Parquet table: it looks like {kind}")
        else:
            blocks = _text_blocks(name, split_blocks(name, as_text(head, chunks), scale=_BLOCK_SCALE), wanted)
        for block in blocks:
            if block.n_rows:
                has_rows = True
                yield block
    if not has_rows:
        raise empty_error(name)


def _parquet_blocks(name: str, source: Any, chunks: Iterator[bytes]) -> Iterator[FileTable]:
    import pyarrow
    from pyarrow import parquet

    with ExitStack() as stack:
        file: Any = stack.enter_context(open(source, "rb")) if is_regular_file(source) else None
        if file is None or file.read(len(_PARQUET)) != _PARQUET:  # Its index is at its end, so it must be at hand.
            (file := stack.enter_context(tempfile.TemporaryFile())).writelines(chunks)
        try:
            reader = parquet.ParquetFile(file)
            cells.check_width(name, len(names := reader.schema_arrow.names))
            # Parquet itself forgets that a column of numbers was categorical, and that one was an unnamed index.
            notes = (reader.schema_arrow.pandas_metadata or {}).get("columns", ())
            categorical = {each.get("field_name") for each in notes if each.get("pandas_type") == "categorical"}
            kept = [index for index, each in enumerate(names) if not re.fullmatch(r"__index_level_\d+__", each)]
            first = 1
            for batch in reader.iter_batches(max(_PARQUET_CELLS // max(len(names), 1), _LEAST_PARQUET_ROWS)):
                rows, first = np.arange(first, first + len(batch)), first + len(batch)
                yield FileTable(name, pyarrow.table(batch).select(kept), rows, None, categorical)
        except (pyarrow.ArrowException, OSError) as error:
            raise FileFormatError(f"{name} is a damaged or truncated Parquet file ({error})") from None


def _text_blocks(name: str, blocks: Iterator[TextBlock], wanted: Sequence[str]) -> Iterator[FileTable]:
    blocks = map(_in_utf8, blocks)
    if (first := next(blocks, None)) is None or not first.text.strip():
        return
    text = first.text.decode().removeprefix("\ufeff")
    dialect = _dialect(name, text, wanted)
    if (breaks := "".join(dialect.names).count("\n")) and dialect.header_lines >= text.count("\n"):
        raise _open_quote_error(name, dialect.header_lines - breaks)
    body = TextBlock(name, dialect.header_lines + 1, text.split("\n", dialect.header_lines)[-1].encode())
    for block in _whole_rows(itertools.chain([body], blocks), dialect):
        yield _parsed(block, dialect)


def _in_utf8(block: TextBlock) -> TextBlock:
    """A line that is not UTF-8 is taken for Windows-1252, as spreadsheets write it."""
    if (place := block.text.find(b"\0")) >= 0:
        raise FileFormatError(f"{block.name}, line {block.line_at(place)}: this is binary data, not a table")
    try:
        block.text.decode()
    except UnicodeDecodeError:
        return block._replace(text=re.sub(rb"(?m)^[^\x80-\xff\n]*+[\x80-\xff].*", _line_in_utf8, block.text))
    return block


def _line_in_utf8(line: re.Match[bytes]) -> bytes:
    try:
        return line[0].decode().encode()
    except UnicodeDecodeError:
        return line[0].decode("cp1252", errors="replace").encode()


def _dialect(name: str, text: str, wanted: Sequence[str]) -> Dialect:
    keys, candidates = set(map(comparable, wanted)), []
    for separator in _SEPARATORS:
        rows = _first_rows(text, separator)
        usual_widths = statistics.multimode(len(row) for _, row in rows)
        for place, (line, row) in enumerate(rows[:_TITLE_ROWS]):
            n_names, following = sum(bool(cell.strip()) for cell in row), rows[min(place + 1, len(rows) - 1)][1]
            likeness = (n_names > 1, len(row) == len(following), 2 * n_names > len(row), len(row) in usual_widths)
            rank = (len(keys.intersection(map(comparable, row))), *likeness, -line, len(row))
            candidates.append((rank, separator, place, rows))
    if not candidates:
        raise FileFormatError(f"{name} has no header: its first line must name the columns")
    _, separator, place, rows = max(candidates, key=lambda candidate: candidate[0])
    line, names = rows[place]
    cells.check_width(name, len(names))
    if place:
        warn_of_data(f"{name}: skipped what stands above the header in line {line}")
    sample = [cell.strip() for _, row in rows[place + 1 :] for cell in row]
    counts = {mark: sum(_shows_mark(cell, mark) for cell in sample) for mark in ".,"}
    mark = max(counts, key=counts.__getitem__) if any(counts.values()) else None
    return Dialect(separator, [each.strip() for each in names], line, mark, f'{separator} "' in text)


def _first_rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Those that are not blank, each with the line in which it ends."""
    reader, rows, n_cells = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), [], 0
    try:
        for row in reader:
            if any(map(str.strip, row)):
                rows.append((reader.line_num, row))
            if len(rows) >= _SAMPLE_ROWS or ((n_cells := n_cells + len(row)) > _SAMPLE_CELLS and len(rows) > 3):
                break
    except csv.Error:  # A very long cell ends the sample.
        pass
    return rows


def _shows_mark(cell: str, mark: str) -> bool:
    return (
        mark in cell
        and bool(re.fullmatch(cells.NUMBER_PATTERNS[mark], cell))
        and not re.fullmatch(_GROUPED[mark], cell)
    )


def _decimal_mark_of(column: Any, separator: str) -> str:
    """Where the first rows have not told. If the other mark is then found, its cell is refused as no number."""
    from pyarrow import compute

    def count(pattern: str) -> int:
        return compute.sum(compute.match_substring_regex(column, f"^({pattern})$")).as_py() or 0

    if not compute.any(compute.match_substring_regex(column, "[.,]")).as_py():
        return "."
    whole = count(cells.NUMBER_PATTERNS[""])
    for mark in ".,":
        if count(cells.NUMBER_PATTERNS[mark]) > whole + count(_GROUPED[mark]):
            return mark
    if separator == ",":  # Such a file has no decimal comma that it does not show, and so no point for thousands.
        return "."
    # A writer of three decimals would have written them for a whole number too.
    return "" if whole or count(_GROUPED["." if separator == ";" else ","]) else "," if separator == ";" else "."


def _numbers(column: Any, mark: str) -> np.ndarray | None:
    """None unless each cell is plainly a number or a gap."""
    import pyarrow
    from pyarrow import compute

    if compute.any(compute.match_substring_regex(column, rf"^{cells.CODE_PATTERN}$" + r"|\." * (mark != "."))).as_py():
        return None
    column = compute.replace_substring(column, ",", ".") if mark == "," else column
    is_gap = compute.is_in(compute.ascii_lower(column), pyarrow.array(cells.GAPS_AMONG_NUMBERS, column.type))
    try:
        return compute.if_else(is_gap, None, column).cast(pyarrow.float64()).to_numpy()
    except pyarrow.ArrowInvalid:
        return None


def _whole_rows(blocks: Iterator[TextBlock], dialect: Dialect) -> Iterator[TextBlock]:
    """The same text, cut only where no quoted cell goes on in the next line."""
    held: list[TextBlock] = []
    opened, open_bytes = None, 0
    for block in blocks:
        held.append(block)
        if opened is not None or block.text.count(b'"') % 2:
            quoted = _quoted_cells(block.text if opened is None else b'"' + block.text, dialect)
            if (last := next((each for each in quoted if not each[1]), None)) is None:
                opened = None
            elif opened is None or last.start():
                opened, open_bytes = block.line_at(last.start()), 0
        if opened is not None:
            if (open_bytes := open_bytes + len(block.text)) > limits.MAX_LINE_BYTES:
                break
        elif sum(len(each.text) for each in held) >= _BLOCK_BYTES_A_COLUMN * len(dialect.names):
            yield held[0]._replace(text=b"".join(each.text for each in held))
            held.clear()
    if opened is not None:
        raise _open_quote_error(held[0].name, opened)
    if held and (text := b"".join(each.text for each in held)):
        yield held[0]._replace(text=text)


def _parsed(block: TextBlock, dialect: Dialect) -> FileTable:
    import pyarrow
    from pyarrow import compute
    from pyarrow import csv as arrow_csv

    keys, bad_rows = list(map(str, range(len(dialect.names)))), []

    def parse(text: bytes) -> Any:
        return arrow_csv.read_csv(
            pyarrow.BufferReader(text),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=keys),
            arrow_csv.ParseOptions(
                delimiter=dialect.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,  # They count as lines.
                invalid_row_handler=lambda row: bad_rows.append(row) or "error",  # type: ignore[func-returns-value]
            ),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(keys, pyarrow.large_string())),
        )

    try:
        frame = parse(block.text)
    except pyarrow.ArrowInvalid:
        block = block._replace(text=re.sub(rb"(?m)^[ \t,;|]+$", b"", block.text))  # An empty row may have any width.
        try:
            frame = parse(block.text)
        except pyarrow.ArrowInvalid as error:
            raise _bad_row_error(block, dialect, bad_rows[-1] if bad_rows else None, error) from None

    lines = block.first_line + np.arange(len(frame))
    if block.text.count(b"\n") > len(frame):
        _check_quotes(block, dialect)
        breaks = sum(compute.count_substring(column, "\n").to_numpy() for column in frame.columns)
        lines[1:] += np.cumsum(breaks)[:-1]
    is_blank = np.ones(len(frame), bool)
    for column in frame.columns:
        is_blank &= compute.binary_length(compute.utf8_trim_whitespace(column)).to_numpy() == 0
        if not is_blank.any():
            return FileTable(block.name, frame, lines, dialect)
    return FileTable(block.name, frame.filter(~is_blank), lines[~is_blank], dialect)


def _quoted_cells(text: bytes, dialect: Dialect) -> Iterator[re.Match[bytes]]:
    """The group of each is its closing quote; empty if the text ends first."""
    return re.finditer(rb'(?<![^%s\n])"(?:[^"]++|"")*+("|\Z)' % re.escape(dialect.separator.encode()), text)


def _check_quotes(block: TextBlock, dialect: Dialect) -> None:
    """Two stray quotes would make one cell of all the rows between them."""
    for cell in _quoted_cells(block.text, dialect):
        if b"\n" in cell[0] and block.text[cell.end() : cell.end() + 1] not in f"{dialect.separator}\n ".encode():
            raise _open_quote_error(block.name, block.line_at(cell.start()))


def _open_quote_error(name: str, line: int) -> FileFormatError:
    return FileFormatError(f"{name}, line {line}: a quote opens a cell here, and none closes it")


def _bad_row_error(block: TextBlock, dialect: Dialect, row: Any, error: Exception) -> FileFormatError:
    if row is None:
        return FileFormatError(f"{block.name} cannot be read as a table ({error})")
    line = block.line_at(max((b"\n" + block.text).find(f"\n{row.text}\n".encode()), 0))
    return FileFormatError(
        f"{block.name}, line {line}: {cells.shown(row.text)} has {row.actual_columns:,} cells, and the header has "
        f"{len(dialect.names):,}; put quotes around a cell that holds {dialect.separator!r}, and delete any footer"
    )
