"""Read a LIBSVM (SVMlight) file into memory."""

import warnings
from numbers import Integral
from typing import Literal, overload

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from jaxopt_online.io import limits
from jaxopt_online.io.assembly import MatrixBuilder
from jaxopt_online.io.blocks import parse_blocks
from jaxopt_online.io.errors import DataWarning, FileFormatError
from jaxopt_online.io.hashing import checked_hash_bits
from jaxopt_online.io.label_column import LabelColumn
from jaxopt_online.io.layout import FileLayout
from jaxopt_online.io.source import Source, open_source

IndexBase = bool | Literal["auto"]


@overload
def load_svmlight(
    source: Source,
    *,
    n_features: int | None = ...,
    zero_based: IndexBase = ...,
    dtype: DTypeLike = ...,
    layout: FileLayout | None = ...,
    hash_bits: int | None = ...,
    return_layout: Literal[False] = ...,
) -> tuple[csr_array, np.ndarray]: ...


@overload
def load_svmlight(
    source: Source,
    *,
    n_features: int | None = ...,
    zero_based: IndexBase = ...,
    dtype: DTypeLike = ...,
    layout: FileLayout | None = ...,
    hash_bits: int | None = ...,
    return_layout: Literal[True],
) -> tuple[csr_array, np.ndarray, FileLayout]: ...


def load_svmlight(
    source: Source,
    *,
    n_features: int | None = None,
    zero_based: IndexBase = "auto",
    dtype: DTypeLike = np.float64,
    layout: FileLayout | None = None,
    hash_bits: int | None = None,
    return_layout: bool = False,
) -> tuple[csr_array, np.ndarray] | tuple[csr_array, np.ndarray, FileLayout]:
    """Reads rows of `label index:value ...`, plain or compressed with gzip, bzip2, xz or zstd.

    Args:
        source: A path, "-" for standard input, or an open binary or text file. It is read once.
        n_features: The number of columns; entries outside them are ignored, with a warning. By default,
            as many as the file needs.
        zero_based: Whether indices count from 0. With "auto", they do if index 0 occurs.
        dtype: The type of the values, float32 or float64.
        layout: The layout of the training file or of a model, which sets `n_features`, `zero_based` and `hash_bits`.
        hash_bits: Take whatever stands before each colon for a name, and hash it to one of `2**hash_bits` columns.
        return_layout: Whether to return the `FileLayout` of this file too.

    Returns:
        `(X, y)` or `(X, y, layout)`. `X` is a `csr_array` with sorted int32 indices and no stored zeros.
        `y` holds the file's labels: float64, or str if they are words.

    Raises:
        ValueError: The file is damaged, ambiguous or in another format. The message names the line, the
            token and the cause.
    """
    dtype = checked_dtype(dtype)
    n_features, zero_based, hash_bits = checked_columns(n_features, zero_based, hash_bits, layout)

    notices: dict[str, str] = {}
    with open_source(source) as (name, texts):
        matrix, labels = MatrixBuilder(dtype), LabelColumn(name)
        for block in parse_blocks(texts, dtype, notices, hash_bits=hash_bits):
            labels.extend(block)
            matrix.extend(block)
            if matrix.has_index_zero and zero_based is False and n_features is None:
                start = block.entry_starts[block.indices == 0].min()
                raise block.refuse(start, "index 0 cannot occur with zero_based=False")

    check_has_data(name, matrix.n_rows, matrix.highest_index, None if hash_bits and not layout else n_features)
    y, names = labels.finish(known=(layout and layout.labels) or ())

    first_index = int(not (matrix.has_index_zero if zero_based == "auto" else zero_based))
    if n_features is None:
        n_features = matrix.highest_index + 1 - first_index
    X, n_ignored = matrix.finish(first_index, n_features)
    if n_ignored:
        notices["unseen"] = unseen_notice(name, n_ignored, first_index, n_features, matrix.has_index_zero)
    for notice in notices.values():
        warnings.warn(notice, DataWarning, stacklevel=2)

    if not return_layout:
        return X, y
    columns = {"n_features": n_features, "n_ignored": n_ignored}
    return X, y, FileLayout(zero_based=not first_index, labels=names, hash_bits=hash_bits, **columns)


def check_has_data(name: str, n_rows: int, highest_index: int, n_features: int | None) -> None:
    if not n_rows:
        raise FileFormatError(f"{name} is empty: it holds no rows of data")
    if highest_index < 0 and n_features is None:
        raise FileFormatError(f"{name} has no index:value pair on any line: it looks like a list of labels")


def unseen_notice(name: str, n_ignored: int, first_index: int, n_features: int, has_index_zero: bool = False) -> str:
    notice = (
        f"{name}: ignored {n_ignored:,} {'entry' if n_ignored == 1 else 'entries'} of unseen features, "
        f"outside the indices {first_index} to {first_index + n_features - 1}"
    )
    shifted = ". Index 0 occurs: if this file counts from 0, every column is off by one"
    return notice + shifted if first_index and has_index_zero else notice


def checked_dtype(dtype: DTypeLike) -> np.dtype:
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def checked_columns(
    n_features: int | None, zero_based: IndexBase, hash_bits: int | None, layout: FileLayout | None
) -> tuple[int | None, IndexBase, int | None]:
    """The width, the index base and the hashing that the arguments ask for."""
    if layout is not None:
        if not isinstance(layout, FileLayout):
            raise TypeError(f"layout must be a FileLayout, such as model.layout, not {type(layout).__name__}")
        if n_features not in (None, layout.n_features):
            raise ValueError(f"n_features={n_features} contradicts the layout's {layout.n_features}")
        if zero_based not in ("auto", layout.zero_based):
            raise ValueError(f"zero_based={zero_based!r} contradicts the layout's {layout.zero_based}")
        if hash_bits not in (None, layout.hash_bits):
            raise ValueError(f"hash_bits={hash_bits!r} contradicts the layout's {layout.hash_bits}")
        n_features, zero_based, hash_bits = layout.n_features, layout.zero_based, layout.hash_bits
    if (hash_bits := checked_hash_bits(hash_bits)) is not None:
        if n_features not in (None, 2**hash_bits) or zero_based not in ("auto", True):
            raise ValueError(f"hashing to {hash_bits} bits sets the width and the index base; leave those out")
        n_features, zero_based = 2**hash_bits, True
    if zero_based not in ("auto", True, False):
        raise ValueError(f"zero_based must be True, False or 'auto', not {zero_based!r}")
    if n_features is not None:
        if not (isinstance(n_features, Integral) and 0 < n_features <= limits.MAX_INDEX + 1):
            raise ValueError(f"n_features must be a whole number from 1 to 2^28 + 1, not {n_features!r}")
        n_features = int(n_features)
    return n_features, "auto" if zero_based == "auto" else bool(zero_based), hash_bits
