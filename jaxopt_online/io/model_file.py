"""The model file: a JSON header and compressed arrays under one checksum, as docs/files.md sets out."""

import hashlib
import json
import math
import os
import struct
import zlib
from typing import Any

import numpy as np

from jaxopt_online.catalog import options_of
from jaxopt_online.io.atomic import FilePath, atomic_write
from jaxopt_online.io.errors import FileFormatError, binary_kind
from jaxopt_online.io.limits import installed_memory
from jaxopt_online.io.model import Model, Record, Training
from jaxopt_online.io.tables.layout import TableLayout

MAGIC = b"\x89JAXOPT-ONLINE\r\n"
VERSION = 3

_PREAMBLE = struct.Struct("<16sIQ")  # magic, version, length of the header
_CHECKSUM_BYTES = 32
_ARRAYS = ("weights", "intercept")
_SETTINGS: dict[str, Any] = {"loss": str | None, "labels": list | None, "zero_based": bool, "unit_rows": bool}
_SETTINGS_OF_VERSION_2: dict[str, Any] = {"hash_bits": int | None, "training": dict | None}
_SETTINGS_OF_VERSION_3: dict[str, Any] = {"loss_options": dict | None, "table": list | None}
_LOSSES_OF_VERSION_1 = (None, "logistic", "hinge", "squared-hinge", "multinomial", "squared", "huber")
_RECORD: dict[str, Any] = {
    "settings": dict,
    "status": str | None,
    "objective": float | None,
    "gap": float | None,
    "certified": bool,
    "has_offset": bool,
    "label_type": str | None,
}
_FLOATS = ("float16", "float32", "float64")
_STATE_TYPES = (*_FLOATS, "int32", "uint32", "bool")
_MAX_EXPANSION = 1032  # of a zlib stream
_MAX_PADDING = 256  # An array of labels gives each the room of the longest.


def save_model(path: FilePath, model: Any) -> None:
    """Writes a model to exactly `path`. If the write fails, a file that was there stays whole.

    Args:
        path: Where to write.
        model: A `Model`, a fitted estimator, or anything with `weights` and `intercept`, such as `result.params`.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     jo.save_model(f"{folder}/a.model", jo.Model(np.array([2.0, 0.0]), np.array(1.0)))
    ...     print(jo.load_model(f"{folder}/a.model").weights)
    [2. 0.]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save_model(path, model) takes the path first, not a {type(path).__name__}")
    model = model.to_model() if hasattr(model, "to_model") else model
    if not isinstance(model, Model):
        if not all(hasattr(model, name) for name in _ARRAYS):
            raise TypeError(
                "model must be a Model or have weights and an intercept, as result.params does; "
                f"a {type(model).__name__} does not"
            )
        model = Model(model.weights, model.intercept)

    payloads = []

    def stored(array: np.ndarray) -> dict[str, Any]:
        little_endian = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        payloads.append(zlib.compress(little_endian.data, level=1))
        return {"dtype": array.dtype.name, "shape": array.shape, "length": len(payloads[-1])}

    fields = {name: getattr(model, name) for name in _SETTINGS}
    fields["arrays"] = {name: stored(getattr(model, name)) for name in _ARRAYS}
    if (version := _oldest_version_for(model)) >= 2:
        training = model.training and {"notes": model.training.notes, "arrays": [*map(stored, model.training.arrays)]}
        fields |= {"hash_bits": model.hash_bits, "training": training}
    if version >= 3:
        fields |= {name: getattr(model, name) for name in _SETTINGS_OF_VERSION_3}
    if model.record is not None:  # In any version, since a reader that does not know it loses nothing that predicts.
        fields["record"] = model.record._asdict()
    header = json.dumps(fields).encode()

    checksum = hashlib.sha256()
    with atomic_write(path) as file:
        for part in (_PREAMBLE.pack(MAGIC, version, len(header)), header, *payloads):
            file.write(part)
            checksum.update(part)
        file.write(checksum.digest())


def _oldest_version_for(model: Model) -> int:
    """So that older releases open what they can use."""
    has_plain_margins = model.weights.ndim == 1 or model.loss in (None, "multinomial")
    has_plain_loss = model.loss in _LOSSES_OF_VERSION_1 and (model.loss_options or {}) == options_of(model.loss, {})
    if model.table is not None or not (has_plain_margins and has_plain_loss):
        return 3
    return 1 if model.hash_bits is None and model.training is None else 2


def load_model(path: FilePath) -> Model:
    """Reads a file that `save_model` wrote. Nothing in the file is ever run.

    Args:
        path: The file.

    Returns:
        The `Model`.

    Raises:
        ValueError: The file is damaged, is not a model, or is of a newer format.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     jo.save_model(f"{folder}/a.model", jo.Model(np.array([2.0, 0.0]), np.array(1.0)))
    ...     print(jo.load_model(f"{folder}/a.model").weights)
    [2. 0.]
    """
    name = os.fspath(path)
    with open(name, "rb") as file:
        preamble = file.read(_PREAMBLE.size)
        version, header_length = _check_preamble(name, preamble)
        rest = memoryview(file.read())
    body = rest[:-_CHECKSUM_BYTES]
    checksum = hashlib.sha256(preamble)
    checksum.update(body)
    if checksum.digest() != rest[-_CHECKSUM_BYTES:]:
        raise FileFormatError(f"{name} is damaged or truncated: its checksum does not match")
    try:
        return _decode(json.loads(bytes(body[:header_length])), body[header_length:], version)
    except KeyError as error:
        raise FileFormatError(f"{name} is damaged: its header lacks {error}") from None
    except (ValueError, TypeError, OverflowError, RecursionError, zlib.error) as error:
        raise FileFormatError(f"{name} is damaged: {_shortened(error)}") from None
    except MemoryError:
        raise FileFormatError(f"{name} holds a model too large for this machine's memory") from None


def _check_preamble(name: str, preamble: bytes) -> tuple[int, int]:
    if not preamble:
        raise FileFormatError(f"{name} is empty, not a jaxopt-online model file")
    if not preamble.startswith(MAGIC.rstrip()):
        kind = binary_kind(preamble)
        likeness = f": it looks like {kind.partition(';')[0]}" if kind else ""
        raise FileFormatError(f"{name} is not a jaxopt-online model file{likeness}")
    if len(preamble) < _PREAMBLE.size:
        raise FileFormatError(f"{name} is damaged: it is truncated")
    magic, version, header_length = _PREAMBLE.unpack(preamble)
    if magic != MAGIC or version == 0:
        raise FileFormatError(f"{name} is damaged, perhaps by being copied as text")
    if version > VERSION:
        raise FileFormatError(
            f"{name} is a model of the newer format version {version}, and this release reads up to "
            f"version {VERSION}; upgrade jaxopt-online"
        )
    return version, header_length


def _decode(header: Any, payloads: memoryview, version: int) -> Model:
    kinds = _SETTINGS | (_SETTINGS_OF_VERSION_2 if version >= 2 else {})
    settings = _typed(header, kinds | (_SETTINGS_OF_VERSION_3 if version >= 3 else {}))
    _typed(options := settings.get("loss_options") or {}, dict.fromkeys(options, float | int))
    if settings.get("table") is not None:
        settings["table"] = TableLayout.from_json(settings["table"])
    if header.get("record") is not None:
        settings["record"] = record = Record(**_typed(header["record"], _RECORD))
        kinds = dict.fromkeys(("l1", "l2", "l1_radius"), float | int | None) | {"penalty": str | None}
        _typed(dict.fromkeys(kinds) | record.settings, kinds)
    if not all(isinstance(label, str) for label in header["labels"] or ()):
        raise ValueError("its header's labels are of the wrong type")
    sizes = [len(label) + 1 for label in header["labels"] or ()]
    if len(sizes) * max(sizes, default=0) > 2**18 + _MAX_PADDING * sum(sizes):
        raise ValueError(f"one of its {len(sizes):,} labels has {max(sizes) - 1:,} characters")

    def next_array(entry: Any, dtypes: tuple[str, ...]) -> np.ndarray:
        nonlocal payloads
        if type(length := entry["length"]) is not int or not 0 <= length <= len(payloads):
            raise ValueError("an array has an impossible length")
        payload, payloads = payloads[:length], payloads[length:]
        return _decompress(payload, entry["dtype"], entry["shape"], dtypes)

    arrays = [next_array(header["arrays"][name], _FLOATS) for name in _ARRAYS]
    if (training := settings.get("training")) is not None:
        state = tuple(next_array(entry, _STATE_TYPES) for entry in training["arrays"])
        settings["training"] = Training(dict(training["notes"]), state)
    if len(payloads):
        raise ValueError("it holds more than its header lists")
    return Model(*arrays, **settings)


def _typed(fields: Any, kinds: dict[str, Any]) -> dict[str, Any]:
    for name, kind in kinds.items():
        if not isinstance(fields[name], kind):
            raise ValueError(f"its header's {name} is of the wrong type")
    return {name: fields[name] for name in kinds}


def _decompress(payload: memoryview, dtype: Any, shape: Any, dtypes: tuple[str, ...]) -> np.ndarray:
    """Takes no more memory than the payload really holds, whatever the header says."""
    if dtype not in dtypes:
        raise ValueError("an array has an unknown dtype")
    if len(shape) > 3 or not all(type(size) is int and size > 0 for size in shape):
        raise ValueError("an array has an impossible shape")
    stored = np.dtype(dtype).newbyteorder("<")
    n_bytes = math.prod(shape) * stored.itemsize
    if n_bytes <= _MAX_EXPANSION * len(payload):
        if 2 * n_bytes > installed_memory():  # Zeros take little room in a file.
            raise MemoryError
        content = (stream := zlib.decompressobj()).decompress(payload, n_bytes + 1)
        if len(content) == n_bytes and stream.eof and not stream.unused_data:
            return np.frombuffer(content, stored).astype(dtype).reshape(shape)
    raise ValueError(f"an array does not have the shape {tuple(shape)} that the header gives it")


def _shortened(error: Exception) -> str:
    """An error may quote the file, at any length."""
    return text if len(text := str(error)) <= 300 else f"{text[:300]}..."
