"""From a table to a sparse matrix: each column of numbers is a feature, and so is each level of the others."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.io import limits
from jaxopt_online.io.errors import warn_of_data
from jaxopt_online.io.hashing import hashed_names
from jaxopt_online.io.labels import ALWAYS_CLASSES
from jaxopt_online.io.tables.cells import (
    CODE_PATTERN,
    GAPS,
    TRUTHS,
    Cells,
    Table,
    is_like_a_measure,
    kind_of,
    level_of,
    number_in,
    shown,
)
from jaxopt_online.io.tables.layout import Column, Roles, TableLayout

MISSING = "(missing)"
"""The level of the gaps, where those are allowed."""
_NEARLY_ALL = 0.9
_MANY_MEASURES = 20
"""A few such words, as in "36 months", are levels."""
_SAMPLE_WORDS = 2**12
"""So many of a column's distinct words tell what it holds."""


class TableRows(NamedTuple):
    X: csr_array
    y: np.ndarray | None
    """float64, or str for words. With several targets it has a column for each."""
    weights: np.ndarray | None = None
    offsets: np.ndarray | None = None


class _NoFeatureError(Exception):
    """A column would give a feature for each row, or none at all."""


def learn_layout(
    table: Table, roles: Roles, is_kept: np.ndarray | None = None, *, is_head: bool = False
) -> TableLayout:
    """From the rows that are kept. If they are only the head of a stream, more levels may come."""
    given = [*roles.targets, *filter(None, (roles.weight, roles.offset))]
    taken, categorical = table.require([*given, *roles.ignored]), table.require(roles.categorical)
    if twice := [index for index, count in Counter([*taken, *categorical]).items() if count > 1]:
        raise ValueError(f"the column {shown(table.names[twice[0]])} is named twice; give each column one role")
    unnamed = [index for index, name in enumerate(table.names) if not name.strip()]
    if any(_has_content(table.cells(index)) for index in unnamed):
        warn_of_data(f"{table.name}: left out a column that has no name")
    columns, refusals = [], {}
    for index in sorted(set(range(len(table.names))).difference(taken, unnamed)):
        table.find(table.names[index])  # It refuses a name that two columns have.
        try:
            columns.append(_learn_column(table, index, index in categorical, roles.fill, is_kept, is_head))
        except _NoFeatureError as error:
            refusals[table.names[index]] = str(error)
    if refusals:
        causes = "; ".join(f"the column {shown(name)} {cause}" for name, cause in list(refusals.items())[:5])
        remedy = table.remedies.ignore.format(table.remedies.between.join(map(shown, refusals)))
        raise table.error_type(f"{table.name}: {causes}. Make numbers or a few levels of it, or {remedy}")
    if not columns:
        raise table.error_type(f"{table.name} has no column left to be a feature")
    names = {name: table.names[index] for name, index in zip(given, taken, strict=False)}
    targets, weight, offset = (
        tuple(map(names.__getitem__, roles.targets)),
        names.get(roles.weight or ""),
        names.get(roles.offset or ""),
    )
    return TableLayout(tuple(columns), targets, weight, offset, roles.is_exposure)


class Encoder:
    """Makes matrices of tables that have the columns of a layout, and counts the levels that it does not know."""

    def __init__(self, layout: TableLayout, hash_bits: int | None = None) -> None:
        self.layout, self._hash_bits = layout, hash_bits
        self._starts = np.append(0, layout.widths.cumsum())
        self._known: dict[str, dict[str, int]] = {}
        self.unseen = Counter[str]()
        """For each column, the rows whose level was unknown."""
        self._example = ""

    def matrix(self, table: Table) -> csr_array:
        columns, n_rows = self.layout.columns, table.n_rows
        places = table.require([column.name for column in columns])
        if n_rows * len(columns) > limits.MAX_ENTRIES:
            raise ValueError(f"{table.name} has 2^31 cells or more, which do not fit one matrix; learn from a stream")
        indices, values = (np.empty((n_rows, len(columns)), dtype) for dtype in (np.int32, np.float64))
        for slot, (column, index) in enumerate(zip(columns, places, strict=True)):
            if column.levels is not None:
                features = self._features_of_levels(table, index, column, int(self._starts[slot]))
                indices[:, slot], values[:, slot] = np.maximum(features, 0), features >= 0
            else:
                is_hashed = self._hash_bits is not None
                indices[:, slot] = hashed_names([column.name], self._hash_bits) if is_hashed else self._starts[slot]  # type: ignore[arg-type]
                values[:, slot] = numbers(table, index, column.fill, is_feature=True)
        width = int(self._starts[-1]) if self._hash_bits is None else 2**self._hash_bits
        starts = np.arange(n_rows + 1, dtype=np.int32) * np.int32(len(columns))
        X = csr_array((values.ravel(), indices.ravel(), starts), shape=(n_rows, width))
        X.eliminate_zeros()
        X.sum_duplicates()
        return X

    def rows_to_score(self, table: Table, *, are_words: bool) -> TableRows:
        """With labels and weights only if the table has their columns."""
        targets, weight = self.layout.targets, self.layout.weight
        X, offsets = self.matrix(table), self.offsets(table)
        if not targets or None in map(table.find, targets):
            return TableRows(X, None, None, offsets)
        weights = None if weight is None or table.find(weight) is None else row_weights(table, weight)
        return TableRows(X, labels(table, targets, are_words=are_words, may_lack=True), weights, offsets)

    def offsets(self, table: Table) -> np.ndarray | None:
        if self.layout.offset is None:
            return None
        values = numbers(table, index := table.require([self.layout.offset])[0])
        if self.layout.is_exposure and (values <= 0).any():
            raise table.error(
                index, row := int(np.argmax(values <= 0)), f"an exposure must be positive, not {values[row]:g}"
            )
        return np.log(values) if self.layout.is_exposure else values

    def warn_of_unseen(self, name: str) -> None:
        if self.unseen:
            counts = ", ".join(f"{count:,} in {shown(column)}" for column, count in self.unseen.most_common(5))
            notice = f"{name}: levels that training did not see count as none ({counts}; such as {self._example})"
            warn_of_data(notice)

    def _features_of_levels(self, table: Table, index: int, column: Column, start: int) -> np.ndarray:
        """For each row; -1 for a level that is not known."""
        codes, levels = _levels(table, index, table.cells(index, as_words=True), column)
        if self._hash_bits is not None:
            return hashed_names(list(map(column.feature_name, levels)), self._hash_bits)[codes]
        if column.name not in self._known:
            self._known[column.name] = {level: start + place for place, level in enumerate(column.levels or ())}
        features = np.array([self._known[column.name].get(level, -1) for level in levels], np.int32)[codes]
        if count := int(np.count_nonzero(features < 0)):
            self.unseen[column.name] += count
            self._example = self._example or shown(column.feature_name(levels[codes[features.argmin()]]))
        return features


def numbers(table: Table, index: int, fill: float | None = None, *, is_feature: bool = False) -> np.ndarray:
    """A column in float64. A stray word is refused; and so is a gap, unless there is a `fill` for it."""
    values, strays = _parsed(table, index, cells := table.cells(index))
    if strays.any():
        word = (cells.words or ())[cells.values[row := int(strays.argmax())]]
        remedy = f"; if the column holds levels, {table.remedies.categorical.format(shown(table.names[index]))}"
        mark = f" (the decimal mark here is {cells.decimal_mark!r}, and no mark may set off thousands)"
        if not cells.decimal_mark:
            mark = ", since its mark may set off thousands or decimals; write none for thousands, or a fourth decimal"
        hint = mark if re.fullmatch(r"[+-]?\d[\d.,'’\s]+", word) else remedy * is_feature
        raise table.error(index, row, f"{shown(word)} is not a number{hint}")
    if np.isfinite(values).all():
        return values
    if (is_infinite := np.isinf(values)).any():
        raise table.error(index, row := int(is_infinite.argmax()), f"{values[row]} is not a finite number")
    if fill is None:
        remedy = table.remedies.fill if is_feature else "fill it in, or delete the row"
        raise table.error(index, int(np.isnan(values).argmax()), f"the value is missing (empty, NaN or NA); {remedy}")
    return np.where(np.isnan(values), fill, values)


def row_weights(table: Table, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    weights = numbers(table, index := table.require([name])[0])
    if (weights < 0).any():
        raise table.error(
            index, row := int(np.argmax(weights < 0)), f"a weight must be zero or more, not {weights[row]:g}"
        )
    return weights


def labels(table: Table, names: Sequence[str], *, are_words: bool | None = None, may_lack: bool = False) -> np.ndarray:
    """Numbers, or the words of one column; by default whichever that holds. One that it `may_lack` is NaN or empty."""
    first, *others = places = table.require(names)
    cells = table.cells(first)
    if are_words is None:
        are_words = not others and (_are_truths(table, first, cells) or not _holds_numbers(cells, has_codes=True))
    if not are_words:
        columns = [_parsed(table, each, table.cells(each))[0] if may_lack else numbers(table, each) for each in places]
        return np.column_stack(columns) if others else columns[0]
    column = Column(names[0], (), 0.0 if may_lack else None)
    codes, words = _levels(table, first, table.cells(first, as_words=True), column, is_feature=False)
    if len((longest := max(words, key=len)).encode()) > limits.MAX_LABEL_BYTES:
        cause = f"a label has more than the limit of {limits.MAX_LABEL_BYTES} bytes"
        raise table.error(first, int(np.argmax(codes == words.index(longest))), cause)
    return np.array(["" if may_lack and word == MISSING else word for word in words])[codes]


def spellings(table: Table, name: str) -> dict[float, str]:
    """Of the labels that are numbers, as the table first writes each; if they are few enough to be classes."""
    words = table.cells(table.require([name])[0], as_words=True).words or ()
    words = [] if len(words) > limits.MAX_NUMBER_NAMES else [word.strip() for word in reversed(words)]
    return {float(word): word for word in words if word.isdecimal() or re.fullmatch(r"[+-][0-9]+", word)}


def _learn_column(
    table: Table, index: int, is_declared: bool, fill: float | str | None, is_kept: np.ndarray | None, is_head: bool
) -> Column:
    name, cells = table.names[index], table.cells(index, as_words=is_declared)
    if cells.kind == "other":
        raise _NoFeatureError("holds neither numbers nor text")
    is_declared = is_declared or cells.kind in ("categories", "ordered")
    if not is_declared and (cells.kind == "dates" or _commonest_kind(cells) == "date"):
        raise _NoFeatureError("holds dates")
    if not is_declared and _holds_numbers(cells):
        if fill != "mean":
            return Column(name, None, None if fill is None else float(fill))
        values = numbers(table, index, math.nan, is_feature=True)[slice(None) if is_kept is None else is_kept]
        if np.isnan(values).all():
            raise _NoFeatureError("is empty")
        return Column(name, None, float(np.nanmean(values)))

    if not is_declared and _holds_codes(cells):
        notice = f"{table.name}: the column {shown(name)} has leading zeros, so it is taken for levels, not numbers"
        warn_of_data(notice)
    if len(cells.words or ()) > limits.MAX_LEVELS:
        raise _NoFeatureError(f"has {len(cells.words or ()):,} levels, and the limit is {limits.MAX_LEVELS:,}")
    column = Column(name, (), None if fill is None else 0.0, is_declared)
    codes, levels = _levels(table, index, cells, column)
    codes = codes if is_kept is None else codes[is_kept]
    is_used = np.bincount(codes, minlength=len(levels)) > 0
    n_used, n_rows = np.count_nonzero(is_used[:-1]), np.count_nonzero(codes < len(levels) - 1)
    if not (is_head and is_declared) and n_used > ALWAYS_CLASSES and n_used >= _NEARLY_ALL * n_rows:
        raise _NoFeatureError(f"has another level in nearly every row ({n_used:,} in {n_rows:,}), as ids have")
    if is_head and cells.kind == "ordered":
        is_used[:-1] = True
    found = list(dict.fromkeys(level for level, is_in in zip(levels, is_used, strict=True) if is_in))
    return column._replace(levels=tuple(found if cells.kind == "ordered" else sorted(found, key=_natural_order)))


def _natural_order(level: str) -> tuple[float, str]:
    return math.inf if math.isnan(number := number_in(level)) else number, level


def _levels(
    table: Table, index: int, cells: Cells, column: Column, *, is_feature: bool = True
) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the levels, of which the last is `MISSING`. A level may be listed more than once."""
    if cells.words is None:
        raise table.error_type(f"{table.name}: the column {shown(column.name)} holds neither numbers nor text")
    if len(longest := max(cells.words, key=len, default="")) > limits.MAX_CELL_CHARACTERS:
        cause = f"a cell has more than the limit of {limits.MAX_CELL_CHARACTERS:,} characters"
        raise table.error(index, int(np.argmax(cells.values == cells.words.index(longest))), cause)
    gaps = frozenset([""]) if column.is_declared else table.gaps.difference(column.levels or ())
    levels = [level_of(word, cells.decimal_mark) for word in cells.words]
    places = np.array([len(levels) if level in gaps else place for place, level in enumerate(levels)] + [len(levels)])
    codes = places.astype(np.int32)[cells.values]
    if column.fill is None and (is_gap := codes == len(levels)).any():
        word = levels[code] if (code := cells.values[row := int(is_gap.argmax())]) >= 0 else ""
        remedy = table.remedies.fill if is_feature else "fill it in, or delete the row"
        if word and not is_feature:
            remedy += f"; or, if {word} is a class, rename it"
        elif word:
            remedy += f"; or, if {word} is a level, {table.remedies.categorical.format(shown(column.name))}"
        raise table.error(index, row, f"the value is missing{f' ({word})' * bool(word)}; {remedy}")
    return codes, [*levels, MISSING]


def _parsed(table: Table, index: int, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, with NaN for gaps and for stray words; and which rows have the latter."""
    if cells.kind == "other":
        raise table.error_type(f"{table.name}: the column {shown(table.names[index])} holds neither numbers nor text")
    if cells.words is None:
        return cells.values, np.zeros(0, bool)
    kinds = [kind_of(word, cells.decimal_mark) for word in cells.words]
    truths = TRUTHS if "number" not in kinds else {}
    values = np.array(
        [truths.get(word.strip().lower(), number_in(word, cells.decimal_mark)) for word in cells.words] + [math.nan]
    )
    is_stray = np.isnan(values) & np.array([kind != "gap" for kind in kinds] + [False])
    return values[cells.values], is_stray[cells.values]


def _commonest_kind(cells: Cells) -> str:
    """Over the rows, and leaving gaps aside. What only looks like a number counts as one, so that it is refused."""
    if cells.words is None:
        return "number"
    counts, tally = np.bincount(cells.values[cells.values >= 0], minlength=len(cells.words)), Counter[str]()
    for place in np.argsort(-counts, kind="stable")[:_SAMPLE_WORDS].tolist():
        tally[kind_of(cells.words[place], cells.decimal_mark).removeprefix("like a ")] += int(counts[place])
    del tally["gap"]
    if tally["truth"] < tally.total():  # Beside other words, true and false are levels too.
        tally["word"] += tally.pop("truth", 0)
    return max(("number", "date", "truth", "word"), key=tally.__getitem__)


def _holds_numbers(cells: Cells, *, has_codes: bool = False) -> bool:
    """`has_codes` takes digits with leading zeros for numbers too."""
    words = (cells.words or ())[:_SAMPLE_WORDS]  # Where a word for "unknown" fills most rows, the others still tell.
    is_varied = sum(is_like_a_measure(word, cells.decimal_mark) for word in words) > max(
        _MANY_MEASURES, 0.9 * len(words)
    )
    if not is_varied and _commonest_kind(cells) not in ("number", "truth"):
        return False
    return has_codes or not _holds_codes(cells)


def _holds_codes(cells: Cells) -> bool:
    """Whether all its words are digits, nearly all as many, and some have leading zeros for that."""
    words = {word.strip() for word in cells.words or ()} - GAPS
    if not (all(map(str.isdecimal, words)) and any(re.fullmatch(CODE_PATTERN, word) for word in words)):
        return False
    return max(Counter(map(len, words)).values()) >= _NEARLY_ALL * len(words)


def _are_truths(table: Table, index: int, cells: Cells) -> bool:
    if cells.words is None and not np.isin(cells.values, (0, 1)).all():
        return False
    return _commonest_kind(table.cells(index, as_words=True)) == "truth"


def _has_content(cells: Cells) -> bool:
    return any(map(str.strip, cells.words)) if cells.words is not None else not np.isnan(cells.values).all()
