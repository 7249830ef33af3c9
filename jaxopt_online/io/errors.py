"""What the readers raise and warn with, and the diagnosis of a bad token: why it was refused, or what the file is."""

import math
import re
import sys
import warnings

from jaxopt_online.io import limits
from jaxopt_online.io.scanner import NUMBER

TITLE_ADVICE = "delete the line, or start it with '#'"
_HOW_TO_HASH = "with --hash-bits, or hash_bits= in Python"
_HOW_TO_READ_TABLES = ". A table is read only to train with --target, or for a model that was so trained"
_VALUE_ADVICE = "a name that starts like a number needs a value, as in 7:1"
_WEIGHT_ADVICE = "if it is an importance weight, as in Vowpal Wabbit, delete it"

_BAR_CAUSE = (
    "this looks like Vowpal Wabbit's format, or a table with | between its columns; "
    "write 'label name:value ...', with no bars, tags, namespaces or importance weights"
)

_BINARY_KINDS = (
    (rb"\x89JAXOPT-ONLINE", "a jaxopt-online model file"),
    (rb"PK\x03\x04", "a zip archive (or .npz, or a spreadsheet); unpack it first"),
    (rb"(?s).{257}ustar(\0|  \0)", "a tar archive; unpack it first"),
    (rb"\x93NUMPY", "a NumPy array file"),
    (rb"\x80[\x02-\x05]", "a pickle"),
    (rb"PAR1\x15", "a Parquet file"),
    (rb"\x89HDF", "an HDF5 file"),
)
_FIRST_LINE_KINDS = (
    (rb"(svm_type|solver_type) |SVM-light Version", "a LIBSVM, LIBLINEAR or SVMlight model file, not data"),
    (rb"version https://git-lfs", "a Git LFS pointer; fetch the file that it stands for"),
    (rb"%%MatrixMarket", "a Matrix Market file"),
    (rb"(?i)@relation", "an ARFF file"),
    (rb"(?i)<(!doctype|html|\?xml)", "HTML or XML, perhaps from a failed download"),
    (rb'[{\[] *($|["{\[])', "JSON"),
)
_VOWPAL_WABBIT_BAR = re.compile(rb"(?m)^ *+(?:[^ \n|]++ ++(?:[0-9.]++ ++)*+)?[^ \n|]*+\|| \||\|(?= |$)")
"""On the label, on the tag after it and its weight, or at an end of any token. Within a later name, a bar is text."""
_NOT_FINITE = re.compile(rb"(?i)[+-]?(nan|inf|infinity)")
_CONTROL = re.compile(rb"[\x00-\x09\x0b-\x1f]")
_DECIMAL_COMMA = re.compile(rb"[+-]?[0-9.]*,[0-9]+([eE][+-]?[0-9]+)?")
_PAIR = re.compile(rb"[0-9]+:[^:]+")
_LIKE_PAIR = re.compile(rb"[+-]?[0-9.]+:|\S+:[+-]?[0-9.]+$")


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, or not what it was given as."""


class DataWarning(UserWarning):
    r"""A file was read, but part of it was skipped, summed or ignored.

    >>> import io, warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     X, y = jo.load_svmlight(io.StringIO("1 1:2 9:1\n"), n_features=3)
    >>> print(caught[0].category is jo.DataWarning)
    True
    """


class IdsWarning(DataWarning):
    """The labels look like ids. They may stand in for unknown ones, so only training refuses them."""


def warn_of_data(notice: str, category: type[DataWarning] = DataWarning) -> None:
    """Points at the line that called into the package, however deep the call has gone."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxopt_online":
        frame, level = frame.f_back, level + 1
    warnings.warn(notice, category, stacklevel=level)


def quote(token: bytes) -> str:
    """A token as a message shows it: short, and with nothing in it that a terminal would obey."""
    return repr(token[:60].decode(errors="replace") + ("..." if len(token) > 60 else ""))


def token_error(name: str, line: int, token: bytes, cause: str) -> FileFormatError:
    return FileFormatError(f"{name}, line {line}: {quote(token)}: {cause}")


def empty_error(name: str) -> FileFormatError:
    return FileFormatError(f"{name} is empty: it holds no rows of data")


def check_has_data(name: str, n_rows: int, highest_index: int, n_features: int | None) -> None:
    if not n_rows:
        raise empty_error(name)
    if highest_index < 0 and n_features is None:
        raise FileFormatError(f"{name} has no index:value pair on any line: it looks like a list of labels")


def unseen_notice(name: str, n_ignored: int, first_index: int, n_features: int, has_index_zero: bool = False) -> str:
    notice = (
        f"{name}: ignored {n_ignored:,} {'entry' if n_ignored == 1 else 'entries'} of unseen features, "
        f"outside the indices {first_index} to {first_index + n_features - 1}"
    )
    shifted = ". Index 0 occurs: if this file counts from 0, every column is off by one"
    return notice + shifted if first_index and has_index_zero else notice


def find_bar(text: bytes) -> int | None:
    """The offset of the first `|` that stands where Vowpal Wabbit's lines have one."""
    match = _VOWPAL_WABBIT_BAR.search(text) if b"|" in text else None
    return match.end() - 1 if match else None


def table_notices(name: str, head: bytes) -> dict[str, str]:
    """For a table with tabs that is read as hashed words, whose first lines are `head`: what it may not mean."""
    rows = [line.strip(b" ").split(b"\t") for line in head.split(b"\n") if b"\t" in line and not line.startswith(b"#")]
    notices = {}
    if 2 * sum(b" " in first and b":" not in first for first, *_ in rows) > len(rows):
        notices["column"] = (
            f"{name}: the first column holds several words, and only the first of them is taken for the label; "
            "put the label first, with no space in it"
        )
    if any(cell.startswith(b'"') for row in rows for cell in row):
        notices["quotes"] = (
            f"{name}: quotes around a cell are taken as part of its words, and a line break within them ends the row; "
            "write the table without quoting"
        )
    return notices


def binary_kind(head: bytes) -> str | None:
    """What a file that starts with `head` is, if that is a well-known binary format."""
    return next((kind for magic, kind in _BINARY_KINDS if re.match(magic, head)), None)


def explain(token: bytes, line: bytes, *, is_label: bool, is_first_row: bool, is_hashed: bool) -> str:
    """The cause for refusing `token`, given the start of its line."""
    if _CONTROL.search(token):
        return "it holds a control character; this looks like binary data, not text"
    if cause := _explain_line(line.strip(), is_first_row, is_hashed):
        return cause
    try:
        if not token.decode().isprintable():
            return "it holds an invisible character, such as a no-break space"
    except UnicodeDecodeError:
        return "it is not UTF-8 text; save the file as UTF-8"
    return _explain_label(token) if is_label else _explain_feature(token, line.split(), is_hashed)


def is_class_name(token: bytes) -> bool:
    """Whether a token that is not a number can be the name of a class."""
    word = token.decode(errors="replace")
    return (
        len(token) <= limits.MAX_LABEL_BYTES
        and word.isprintable()
        and not re.search("[:,;\ufffd]|#.", word)
        and not _NOT_FINITE.fullmatch(token)
    )


def _explain_line(line: bytes, is_first_row: bool, is_hashed: bool) -> str | None:
    tokens = line.split()
    has_pairs = any(_PAIR.fullmatch(token) for token in tokens)
    if is_first_row and not (has_pairs and b"|" not in line):
        for pattern, kind in _FIRST_LINE_KINDS:
            if re.match(pattern, line):
                return f"this looks like {kind}"
    if find_bar(line) is not None:
        return _BAR_CAUSE
    if b":" not in line:
        if b"," in line or b";" in line:
            return f"this looks like CSV, not rows of 'label index:value ...'{_HOW_TO_READ_TABLES}"
        if len(tokens) > 1 and all(NUMBER.fullmatch(token) for token in tokens):
            if len(tokens) == 2 and not is_first_row:
                return None
            return "this looks like a table of plain numbers, or index:value pairs that lost their colons"
    is_prose = len(tokens) > 1 and not NUMBER.fullmatch(tokens[0]) and not any(map(_LIKE_PAIR.match, tokens))
    if is_first_row and is_prose:
        words = f". If it is a row, {_VALUE_ADVICE}" if is_hashed else ""
        return f"this looks like a title or a table's header; {TITLE_ADVICE}{words}{_HOW_TO_READ_TABLES}"
    return None


def _explain_label(token: bytes) -> str:
    if b":" in token:
        if re.match(rb"[^:]*[,;][0-9]+:", token):
            return (
                f"this looks like CSV; a label and its index:value pairs are set apart by spaces{_HOW_TO_READ_TABLES}"
            )
        return "the row has no label; it must start with one (to predict, start every row with '?')"
    if _NOT_FINITE.fullmatch(token) or NUMBER.fullmatch(token):
        return "the label is not a finite number"
    if b"," in token or b";" in token:
        alternative = ", or a decimal comma" if _DECIMAL_COMMA.fullmatch(token) else ""
        return f"this looks like several labels a row (multilabel data){alternative}; a row takes one label"
    if len(token) > limits.MAX_LABEL_BYTES:
        return f"a label may be {limits.MAX_LABEL_BYTES} bytes long at most"
    if b"#" in token:
        return "is this a label or the start of a comment? Put a space before the '#' of a comment"
    return "the label holds a character that could not be decoded"


def _explain_feature(token: bytes, row: list[bytes], is_hashed: bool) -> str:
    if token.startswith(b"|") or token.endswith(b"|"):  # beyond the start of a long line
        return _BAR_CAUSE
    index, colon, value = token.partition(b":")
    if is_hashed and len(index) > limits.MAX_NAME_BYTES:
        return f"the name of a feature may be {limits.MAX_NAME_BYTES:,} bytes long at most"
    if not colon:
        follows_label = len(row) > 2 and token == row[1]
        weight = f"; {_WEIGHT_ADVICE}" if follows_label and NUMBER.fullmatch(token) else ""
        if follows_label and any(_PAIR.fullmatch(later) for later in row[2:]):
            if row[2].startswith(b":"):
                return "there must be no space around the colon of index:value"
            return f"this looks like an id before the label, or several labels a row; a row takes one label{weight}"
        if is_hashed:
            return f"expected name:value; the token has no colon, and may be cut short{weight}. If not, {_VALUE_ADVICE}"
        return "expected index:value; the token has no colon, and may be cut short"
    if not value:
        return "the value is missing; the token is cut short"
    if b":" in value:
        if re.fullmatch(rb"\w+:[^:,;]+", value):
            return "this looks like libffm's field:index:value, not index:value"
        return "expected index:value, with spaces between the pairs"
    if is_hashed:
        return _explain_value(value) if index else "the name is missing"
    return _explain_index(index) or _explain_value(value)


def _explain_index(index: bytes) -> str | None:
    if not index:
        return "the index is missing"
    if re.fullmatch(rb"\+?[0-9]+", index):
        if float(index) > limits.MAX_INDEX:
            return f"the index is above the limit of 2^28; hash the feature ids into a smaller range {_HOW_TO_HASH}"
        return "the index has too many leading zeros" if len(index) > 32 else None
    if not NUMBER.fullmatch(index):
        return f"the index is not a number; number the features, or hash their names {_HOW_TO_HASH}"
    if index.startswith(b"-"):
        return "the index is negative"
    return "the index is fractional, or not written as a whole number"


def _explain_value(value: bytes) -> str:
    if _NOT_FINITE.fullmatch(value):
        return "the value is not a finite number"
    if NUMBER.fullmatch(value) and math.isinf(float(value)):
        return "the value overflows float64"
    if _DECIMAL_COMMA.fullmatch(value):
        return "the value has a decimal comma or a thousands separator; write numbers like 1234.5"
    if NUMBER.fullmatch(value + b"0"):
        return "the value is cut short"
    return "the value is not a number"
