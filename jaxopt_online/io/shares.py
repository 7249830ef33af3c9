"""Read a data set with several processes, each of which parses and keeps only its own rows."""

import warnings
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from jaxopt_online.core.processes import ProcessGroup
from jaxopt_online.io import limits
from jaxopt_online.io.assembly import MatrixBuilder
from jaxopt_online.io.blocks import parse_blocks
from jaxopt_online.io.errors import DataWarning, FileFormatError
from jaxopt_online.io.label_column import LabelColumn
from jaxopt_online.io.layout import FileLayout
from jaxopt_online.io.pieces import Pieces, file_digest
from jaxopt_online.io.svmlight import check_has_data, checked_columns, load_svmlight, unseen_notice


class Share(NamedTuple):
    """One process's rows. All processes have the same layout."""

    X: csr_array
    y: np.ndarray
    layout: FileLayout
    row_cuts: list[int] | None
    """Where the file's pieces meet, one for each device: as they would for as many processes. None for a pipe."""


class _Survey(NamedTuple):
    """What one process found."""

    name: str
    rows: int
    highest_index: int
    has_index_zero: bool
    has_words: bool
    has_cuts: bool


def load_share(
    path: str,
    group: ProcessGroup,
    devices: int,
    dtype: DTypeLike,
    n_features: int | None = None,
    hash_bits: int | None = None,
) -> Share:
    """If all processes name the same content, each reads a part of it. Otherwise each reads the whole of its own."""
    if group.size == devices == 1:
        whole = load_svmlight(path, n_features=n_features, dtype=dtype, hash_bits=hash_bits, return_layout=True)
        return Share(*whole, [])
    n_features, _, hash_bits = checked_columns(n_features, "auto", hash_bits, None)
    with group.failing_together():
        mine = file_digest(path)
    paths, digests = zip(*group.gather([path, mine]), strict=True)
    is_one_file = group.size == 1 or (mine is not None and len(set(digests)) == 1)
    notices: dict[str, str] = {}
    if not is_one_file and mine is not None and len(set(paths)) == 1:
        notices["own"] = f"{path} is not the same file for all processes, so each took the whole of its own"

    n_pieces = 1 if mine is None else devices
    place, sharers = (group.rank, group.size) if is_one_file else (0, 1)
    with group.failing_together():
        pieces = Pieces(path, range(place * n_pieces, (place + 1) * n_pieces), sharers * n_pieces)
    lines_before = sum(group.gather(sum(pieces.line_counts))[:place])

    name = "standard input" if path == "-" else path
    matrix, labels, sizes = MatrixBuilder(np.dtype(dtype)), LabelColumn(name), [0] * n_pieces
    with group.failing_together():
        for piece, texts in groupby(pieces.read(lines_before), key=lambda each: each[0]):
            at_start = place == 0 and not matrix.n_rows
            own = (lines for _, lines in texts)
            for block in parse_blocks(own, np.dtype(dtype), notices, at_start=at_start, hash_bits=hash_bits):
                labels.extend(block)
                matrix.extend(block)
                sizes[piece] += len(block.labels)
    has_words, has_cuts = matrix.n_rows > 0 and labels.has_words, n_pieces == devices and all(sizes)
    has_index_zero = matrix.has_index_zero or hash_bits is not None
    survey = _Survey(name, matrix.n_rows, matrix.highest_index, has_index_zero, has_words, has_cuts)
    surveys = [_Survey(*each) for each in group.gather(survey)]

    _check_rows(surveys, is_one_file, n_features)
    has_index_zero = any(each.has_index_zero for each in surveys)
    first_index = int(not has_index_zero)
    if has_index_zero and not is_one_file and (without := [each.name for each in surveys if not each.has_index_zero]):
        notices["base"] = f"index 0 does not occur in {without[0]}, which is taken to count from 0 as the others do"
    n_features = n_features or _common_width(surveys, first_index, is_one_file)
    rows = [each.rows for each in surveys] if is_one_file else [survey.rows]
    with group.failing_together():
        y, names = labels.finish((), rows_before=sum(rows[:place]), rows_after=sum(rows[place + 1 :]))
        X, n_ignored = matrix.finish(first_index, n_features)

    all_names, all_notices, all_ignored = zip(*group.gather([names, notices, n_ignored]), strict=True)
    notices = {kind: notice for each in reversed(all_notices) for kind, notice in each.items()}
    if n_ignored := sum(all_ignored):
        notices["unseen"] = unseen_notice(name if is_one_file else "the data", n_ignored, first_index, n_features)
    for notice in notices.values():
        warnings.warn(notice, DataWarning, stacklevel=2)
    names = _merged(all_names, has_words)
    layout = FileLayout(
        zero_based=has_index_zero, n_features=n_features, labels=names, n_ignored=n_ignored, hash_bits=hash_bits
    )
    return Share(X, y, layout, list(accumulate(sizes[:-1])) if all(each.has_cuts for each in surveys) else None)


def _check_rows(surveys: list[_Survey], is_one_file: bool, n_features: int | None) -> None:
    first, highest_index = surveys[0], max(each.highest_index for each in surveys)
    rows = sum(each.rows for each in surveys)
    check_has_data(first.name, rows, highest_index, n_features)
    for rank, survey in enumerate(surveys):
        if not survey.rows:
            cause = "its rows are too few, or too uneven, to share out" if is_one_file else "it is empty"
            raise FileFormatError(f"{survey.name} has no rows for process {rank}: {cause}")
        if survey.has_words != first.has_words:
            kinds = ["words" if each.has_words else "numbers" for each in (first, survey)]
            raise FileFormatError(
                f"the labels of process 0 ({first.name}) are {kinds[0]}, but those of process {rank} ({survey.name}) "
                f"are {kinds[1]}; labels must be all numbers or all words"
            )


def _common_width(surveys: list[_Survey], first_index: int, is_one_file: bool) -> int:
    """A part of one file may lack the last feature. Files that end at different ones may not belong together."""
    widths = [each.highest_index + 1 - first_index for each in surveys]
    if not is_one_file and min(widths) < max(widths):
        narrow, wide = (
            f"{width:,} features in {surveys[widths.index(width)].name} (process {widths.index(width)})"
            for width in (min(widths), max(widths))
        )
        raise ValueError(
            f"the processes disagree on the data's width: {narrow}, but {wide}. "
            f"If these are parts of one data set, declare its width: --features {max(widths)}"
        )
    return max(widths)


def _merged(all_names: tuple[list[str] | None, ...], are_words: bool) -> tuple[str, ...] | None:
    """As if one process had read it all: in order, and each number as it is first spelt."""
    if None in all_names:
        return None
    spellings = {name if are_words else float(name): name for names in reversed(all_names) for name in names or ()}
    if not are_words and len(spellings) > limits.MAX_NUMBER_NAMES:
        return None
    return tuple(spellings[label] for label in sorted(spellings))
