"""A table from any library or file, column by column; and which of its cells are numbers, gaps, dates or words."""

import abc
import functools
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxopt_online.io import limits
from jaxopt_online.io.errors import FileFormatError

_SPREADSHEET_ERRORS = ("#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
GAPS = frozenset(("", "NA", "N/A", "n/a", "null", "NULL", "NaN", "nan", "#N/A", "<NA>", *_SPREADSHEET_ERRORS))
"""How a text file says that a cell is missing."""
GAPS_AMONG_NUMBERS = frozenset((*map(str.lower, GAPS), "none", "?", "-", "."))
"""In lower case. Among words, some of these may be levels."""
TRUTHS = {"false": 0.0, "true": 1.0}

NUMBER_PATTERNS = {mark: rf"[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]+)?" for mark in ".,"}
NUMBER_PATTERNS[""] = r"[+-]?[0-9]+([eE][+-]?[0-9]+)?"
CODE_PATTERN = r"0[0-9]+"
"""Leading zeros show a code, such as a postcode, and not a quantity."""

_NUMBERS = {mark: re.compile(pattern) for mark, pattern in NUMBER_PATTERNS.items()}
_LIKE_A_NUMBER = re.compile(r"""["'(]?[+-]?[$€£¥]?\s?[+-]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s?[%$€£¥-]?[)"']?""")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){{1,2}}|\d\d?\.?[ -]{_MONTH}[ ,-]+(\d\d){{1,2}}"
    rf"|(\w+day, )?{_MONTH} \d\d?,? \d{{4}}|\d\d{_MONTH}\d{{4}})([ T,:]+\d\d?:.*)?|\d\d?:\d\d:\d\d.*",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_WITH_A_UNIT = re.compile(r"[+-]?[0-9][0-9.,]* ?[^\W\d_]{1,6}\.?")
_SHOWN_NAMES = 12

Kind = Literal["numbers", "text", "categories", "ordered", "dates", "other"]
"""What a column's type says of it. "ordered" categories have an order of their own."""
WordKind = Literal["gap", "number", "like a number", "truth", "date", "word"]


class Cells(NamedTuple):
    """One column."""

    kind: Kind
    values: np.ndarray
    """Numbers, with NaN for a gap. Or, if there are `words`, the place of each row's among them; -1 for a gap."""
    words: Sequence[str] | None = None
    decimal_mark: str = "."
    """Empty if a mark in this column may as well set off thousands."""


class Remedies(NamedTuple):
    """What the user of a kind of table does about a column. Each has a place for the column's name."""

    fill: str
    categorical: str
    ignore: str
    between: str
    """What joins the names of several columns to ignore."""


FOR_FILES = Remedies(
    "say how to fill gaps, with --fill mean or --fill NUMBER", "pass --categorical {}", "pass --ignore {}", " --ignore "
)
FOR_FRAMES = Remedies("fill or drop the gaps first", "give {} a categorical type", "drop {} from the frame", ", ")


class Table(abc.ABC):
    name: str
    """What messages call it."""
    names: Sequence[str]
    n_rows: int
    remedies: Remedies = FOR_FRAMES
    error_type: type[ValueError] = ValueError
    gaps: frozenset[str] = frozenset([""])
    """The words that stand for a missing level. Most tables have a null of their own for that."""

    @abc.abstractmethod
    def cells(self, index: int, *, as_words: bool = False) -> Cells:
        """Of a column. Numbers too are given `as_words` if that is asked for."""

    def place(self, row: int) -> str:
        return f"row {row}"

    def error(self, index: int, row: int, cause: str) -> ValueError:
        return self.error_type(f"{self.name}, {self.place(int(row))}, column {shown(self.names[index])}: {cause}")

    def find(self, name: str) -> int | None:
        """The column of this name, or else the one that differs only in its spaces or its letters' case."""
        found = self._by_name.get(comparable(name), [])
        found = [index for index in found if self.names[index].strip() == name.strip()] or found
        if len(found) > 1:
            raise self.error_type(f"{self.name} has {len(found)} columns named {shown(name)}; rename them")
        return found[0] if found else None

    def require(self, names: Sequence[str]) -> list[int]:
        found = [self.find(name) for name in names]
        if missing := [name for name, index in zip(names, found, strict=True) if index is None]:
            raise self.error_type(f"{self.name} has no column {listed(missing)}; it has {listed(self.names)}")
        return found  # type: ignore[return-value]

    @functools.cached_property
    def _by_name(self) -> dict[str, list[int]]:
        check_width(self.name, len(self.names), self.error_type)
        places = defaultdict(list)
        for index, name in enumerate(self.names):
            places[comparable(name)].append(index)
        return dict(places)


def check_width(name: str, n_columns: int, error_type: type[ValueError] = FileFormatError) -> None:
    if n_columns > limits.MAX_COLUMNS:
        raise error_type(
            f"{name} has {n_columns:,} columns, and the limit is {limits.MAX_COLUMNS:,}; "
            "give data this wide as a sparse matrix or a LIBSVM file"
        )


def comparable(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def level_of(word: str, decimal_mark: str = ".") -> str:
    """One spelling, whichever program wrote the table."""
    word = unicodedata.normalize("NFC", word.strip())
    word = word.replace(",", ".") if decimal_mark == "," and _NUMBERS[","].fullmatch(word) else word
    if word.lower() in TRUTHS:
        return word.title()
    return whole[1] if (whole := _WHOLE.fullmatch(word)) else word


def is_like_a_measure(word: str, decimal_mark: str) -> bool:
    """A number, perhaps with a unit."""
    return kind_of(word, decimal_mark).endswith("number") or bool(_WITH_A_UNIT.fullmatch(word.strip()))


def kind_of(word: str, decimal_mark: str) -> WordKind:
    if (word := word.strip().lower().replace("−", "-")) in GAPS_AMONG_NUMBERS:
        return "gap"
    if _NUMBERS[decimal_mark].fullmatch(word):
        return "number"
    if word in TRUTHS:
        return "truth"
    return "date" if _DATE.fullmatch(word) else "like a number" if _LIKE_A_NUMBER.fullmatch(word) else "word"


def number_in(word: str, decimal_mark: str = ".") -> float:
    """NaN if there is none."""
    word = word.strip().replace("−", "-")
    return float(word.replace(",", ".")) if _NUMBERS[decimal_mark].fullmatch(word) else math.nan


def shown(text: str) -> str:
    """Short, and with nothing in it that a terminal would obey."""
    return repr(text if len(text) <= 60 else f"{text[:60]}...")


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN_NAMES:,} more" if len(names) > _SHOWN_NAMES else ""
    return ", ".join(map(shown, names[:_SHOWN_NAMES])) + more
