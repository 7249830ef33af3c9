"""Collect the labels of a file, block by block, with the file's own spelling of each class."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxopt_online.io import limits
from jaxopt_online.io.blocks import Block
from jaxopt_online.io.diagnosis import TITLE_ADVICE
from jaxopt_online.io.errors import quote, refusal
from jaxopt_online.io.growing import GrowingArray
from jaxopt_online.io.labels import class_values


class _Row(NamedTuple):
    line: int
    label: bytes
    is_word: bool
    is_empty: bool


class LabelColumn:
    """Labels are all numbers or all words: a mixture is far more often damage than a set of classes."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._column = GrowingArray(np.float64)  # numbers, or each word's place in `_words`
        self._words: dict[bytes, int] = {}
        self._spellings: dict[float, str] | None = {}
        self._first: _Row
        self._last: _Row

    def extend(self, block: Block) -> None:
        if not self._column.size:
            self._first = _row(block, 0)
        if (strays := np.flatnonzero(np.isnan(block.labels) != self._first.is_word)).size:
            raise self._mixture(_row(block, strays[0]), self._column.size + strays[0])
        if self._first.is_word:
            self._last = _row(block, len(block.labels) - 1)
            words = self._words
            self._column.extend(np.array([words.setdefault(word, len(words)) for word in block.words]))
            return
        self._column.extend(block.labels)
        if self._spellings is not None:
            numbers, rows = np.unique(block.labels, return_index=True)
            for number, start in zip(numbers.tolist(), block.label_starts[rows].tolist(), strict=True):
                if number not in self._spellings:
                    self._spellings[number] = block.scanner.token(start).decode()
            if len(self._spellings) > limits.MAX_NUMBER_NAMES:
                self._spellings = None

    @property
    def has_words(self) -> bool:
        return bool(self._first.is_word)

    def finish(
        self, known: Collection[str], *, rows_before: int = 0, rows_after: int = 0
    ) -> tuple[np.ndarray, tuple[str, ...] | None]:
        """The labels and the class names. `known` names the classes of the training file, if any.

        The counts are of the file's rows that others read.
        """
        column = self._column.finish()
        if self._first.is_word:
            for row, code, beyond in ((self._first, column[0], rows_before), (self._last, column[-1], rows_after)):
                if not beyond and _stands_alone(row, code, column) and row.label.decode() not in known:
                    raise self._ambiguity(row, "a title or a footer")
            names = [word.decode() for word in self._words]
            return np.array(names)[column.astype(np.intp)], tuple(sorted(names))

        if not rows_before and _stands_alone(self._first, column[0], column) and self._first.label.isdigit():
            counts_rows = column[0] == len(column) + rows_after - 1 > 2
            among_classes = self._spellings is not None and 10 * len(self._spellings) <= len(column)
            if (counts_rows or among_classes) and column[0] not in class_values(known).tolist():
                raise self._ambiguity(self._first, "a count or a title")
        if self._spellings is None:
            return column, None
        return column, tuple(name for _, name in sorted(self._spellings.items()))

    def _mixture(self, stray: _Row, rows_before: int) -> ValueError:
        first = self._first
        if first.is_empty and rows_before == 1:
            return refusal(self._name, first.line, first.label, f"this looks like a title; {TITLE_ADVICE}")
        this, other = ("not a number", "one") if stray.is_word else ("a number", "a word")
        cause = (
            f"this label is {this}, but {quote(first.label)} on line {first.line} is {other}; "
            "labels must be all numbers or all words"
        )
        return refusal(self._name, stray.line, stray.label, cause)

    def _ambiguity(self, row: _Row, kind: str) -> ValueError:
        cause = (
            f"this looks like {kind}, since it has no features and no other row has this label; "
            f"{TITLE_ADVICE}. If it is a row, give it a stored zero, such as 1:0"
        )
        return refusal(self._name, row.line, row.label, cause)


def _row(block: Block, row: int) -> _Row:
    start = block.label_starts[row]
    is_empty = block.indptr[row] == block.indptr[row + 1]
    return _Row(block.lines.line_at(start), block.scanner.token(start), np.isnan(block.labels[row]), is_empty)


def _stands_alone(row: _Row, label: float, column: np.ndarray) -> bool:
    return row.is_empty and len(column) > 1 and int(np.count_nonzero(column == label)) == 1
