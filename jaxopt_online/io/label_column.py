"""Collect the labels of a file, block by block, with the file's own spelling of each class."""

import math
from collections import Counter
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
    has_pairs: bool


class LabelCensus:
    """Of one file. Labels are all numbers or all words: a mixture is far more often damage than a set of classes.

    Attributes:
        spellings: Of each number; None once there are too many.
        words: How often each occurs, for the first `most_words` or a block's worth more.
    """

    def __init__(self, name: str, most_words: float = math.inf) -> None:
        self._name, self._most_words = name, most_words
        self.spellings: dict[float, str] | None = {}
        self.words = Counter[bytes]()
        self._rows = self._like_first = 0
        self._has_pairs = False
        self._first: _Row
        self._last: _Row

    def extend(self, block: Block) -> None:
        if not self._rows:
            self._first = _row(block, 0)
        self._has_pairs = self._has_pairs or b":" in block.lines.text
        if (strays := np.flatnonzero(np.isnan(block.labels) != self._first.is_word)).size:
            raise self._mixture(_row(block, strays[0]), self._rows + strays[0])
        self._rows += len(block.labels)
        if self._first.is_word:
            self._last = _row(block, len(block.labels) - 1)
            self._like_first += block.words.count(self._first.label)
            self.words.update(block.words if len(self.words) <= self._most_words else ())
            return
        self._like_first += int(np.count_nonzero(block.labels == float(self._first.label)))
        if self.spellings is not None:
            numbers, rows = np.unique(block.labels, return_index=True)
            for number, start in zip(numbers.tolist(), block.label_starts[rows].tolist(), strict=True):
                if number not in self.spellings:
                    self.spellings[number] = block.scanner.token(start).decode()
            if len(self.spellings) > limits.MAX_NUMBER_NAMES:
                self.spellings = None

    @property
    def has_words(self) -> bool:
        return bool(self._first.is_word)

    @property
    def names(self) -> tuple[str, ...] | None:
        if self.has_words:
            return tuple(sorted(word.decode() for word in self.words))
        return None if self.spellings is None else tuple(name for _, name in sorted(self.spellings.items()))

    def may_have_title(self, known: Collection[str]) -> bool:
        """`known` names the classes of the training file, if any."""
        first = self._first
        if not self._is_like_prose(first) or self._like_first > 1:
            return False
        if first.is_word:
            return first.label.decode() not in known
        return first.label.isdigit() and float(first.label) not in class_values(known).tolist()

    def may_have_footer(self, known: Collection[str]) -> bool:
        if not self.has_words or not self._is_like_prose(self._last) or len(self.words) > self._most_words:
            return False
        return self.words[self._last.label] == 1 and self._last.label.decode() not in known

    def check_first(self, known: Collection[str], rows_after: int) -> None:
        """`rows_after` are those of the file that were not counted here."""
        if self._rows < 2 or not self.may_have_title(known):
            return
        if self.has_words:
            raise self._ambiguity(self._first, "a title or a footer")
        counts_rows = float(self._first.label) == self._rows + rows_after - 1 > 2
        if counts_rows or (self.spellings is not None and 10 * len(self.spellings) <= self._rows):
            raise self._ambiguity(self._first, "a count or a title")

    def check_last(self, known: Collection[str]) -> None:
        if self._rows > 1 and self.may_have_footer(known):
            raise self._ambiguity(self._last, "a title or a footer")

    def check_is_like(self, other: "LabelCensus") -> None:
        if self.has_words != other.has_words:
            kind = "words" if other.has_words else "numbers"
            cause = f"the labels of {other._name} are {kind}; labels must be all numbers or all words"
            raise refusal(self._name, self._first.line, self._first.label, cause)

    def _is_like_prose(self, row: _Row) -> bool:
        """Bare words, which hashing takes for features, stand out only among rows of pairs whose labels recur."""
        return row.is_empty or (self._has_pairs and not row.has_pairs and self._rows > len(self.words))

    def _mixture(self, stray: _Row, rows_before: int) -> ValueError:
        first = self._first
        if not first.has_pairs and rows_before == 1:
            return refusal(self._name, first.line, first.label, f"this looks like a title; {TITLE_ADVICE}")
        this, other = ("not a number", "one") if stray.is_word else ("a number", "a word")
        cause = (
            f"this label is {this}, but {quote(first.label)} on line {first.line} is {other}; "
            "labels must be all numbers or all words"
        )
        return refusal(self._name, stray.line, stray.label, cause)

    def _ambiguity(self, row: _Row, kind: str) -> ValueError:
        missing = "features" if row.is_empty else "pairs"
        cause = (
            f"this looks like {kind}, since it has no {missing} and no other row has this label; "
            f"{TITLE_ADVICE}. If it is a row, give it a stored zero, such as 1:0"
        )
        return refusal(self._name, row.line, row.label, cause)


class LabelColumn(LabelCensus):
    """Keeps the labels too."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._column = GrowingArray(np.float64)  # numbers, or each word's place in `_codes`
        self._codes: dict[bytes, int] = {}

    def extend(self, block: Block) -> None:
        super().extend(block)
        codes = [self._codes.setdefault(word, len(self._codes)) for word in block.words]
        self._column.extend(np.array(codes) if codes else block.labels)

    def finish(
        self, known: Collection[str], *, rows_before: int = 0, rows_after: int = 0
    ) -> tuple[np.ndarray, tuple[str, ...] | None]:
        """The labels and the class names. The counts are of the file's rows that others read."""
        if not rows_before:
            self.check_first(known, rows_after)
        if not rows_after:
            self.check_last(known)
        column = self._column.finish()
        if self.has_words:
            return np.array([word.decode() for word in self._codes])[column.astype(np.intp)], self.names
        return column, self.names


def _row(block: Block, row: int) -> _Row:
    start = block.label_starts[row]
    is_empty = block.indptr[row] == block.indptr[row + 1]
    has_pairs = block.lines.text.find(b":", start, block.lines.text.find(b"\n", start)) >= 0
    label = block.scanner.token(start)
    return _Row(block.lines.line_at(start), label, np.isnan(block.labels[row]), is_empty, has_pairs)
