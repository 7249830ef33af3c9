"""The model file: a JSON header and compressed arrays under one checksum, as docs/files.md sets out."""

import hashlib
import json
import math
import os
import struct
import zlib
from typing import Any

import numpy as np

from jaxopt_online.io.atomic import FilePath, atomic_write
from jaxopt_online.io.diagnosis import binary_kind
from jaxopt_online.io.errors import FileFormatError
from jaxopt_online.io.model import Model

MAGIC = b"\x89JAXOPT-ONLINE\r\n"
VERSION = 1

_PREAMBLE = struct.Struct("<16sIQ")  # magic, version, length of the header
_CHECKSUM_BYTES = 32
_ARRAYS = ("weights", "intercept")
_SETTINGS: dict[str, Any] = {"loss": str | None, "labels": list | None, "zero_based": bool, "unit_rows": bool}


def save_model(path: FilePath, model: Any) -> None:
    """Writes a model to exactly `path`. If the write fails, a file that was there stays whole.

    Args:
        path: Where to write.
        model: A `Model`, or anything with `weights` and `intercept`, such as `result.params`.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save_model(path, model) takes the path first, not a {type(path).__name__}")
    if not isinstance(model, Model):
        if not all(hasattr(model, name) for name in _ARRAYS):
            raise TypeError(
                "model must be a Model or have weights and an intercept, as result.params does; "
                f"a {type(model).__name__} does not"
            )
        model = Model(model.weights, model.intercept)

    entries, payloads = {}, []
    for name in _ARRAYS:
        array = getattr(model, name)
        little_endian = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        payloads.append(zlib.compress(little_endian.data, level=1))
        entries[name] = {"dtype": array.dtype.name, "shape": array.shape, "length": len(payloads[-1])}
    header = json.dumps({name: getattr(model, name) for name in _SETTINGS} | {"arrays": entries}).encode()

    checksum = hashlib.sha256()
    with atomic_write(path) as file:
        for part in (_PREAMBLE.pack(MAGIC, VERSION, len(header)), header, *payloads):
            file.write(part)
            checksum.update(part)
        file.write(checksum.digest())


def load_model(path: FilePath) -> Model:
    """Reads a file that `save_model` wrote. Nothing in the file is ever run.

    Raises:
        ValueError: The file is damaged, is not a model, or is of a newer format.
    """
    name = os.fspath(path)
    with open(name, "rb") as file:
        preamble = file.read(_PREAMBLE.size)
        header_length = _check_preamble(name, preamble)
        rest = memoryview(file.read())
    body = rest[:-_CHECKSUM_BYTES]
    checksum = hashlib.sha256(preamble)
    checksum.update(body)
    if checksum.digest() != rest[-_CHECKSUM_BYTES:]:
        raise FileFormatError(f"{name} is damaged or truncated: its checksum does not match")
    try:
        return _decode(json.loads(bytes(body[:header_length])), body[header_length:])
    except KeyError as error:
        raise FileFormatError(f"{name} is damaged: its header lacks {error}") from None
    except (ValueError, TypeError, OverflowError, RecursionError, zlib.error) as error:
        raise FileFormatError(f"{name} is damaged: {error}") from None
    except MemoryError:
        raise FileFormatError(f"{name} holds a model too large for this machine's memory") from None


def _check_preamble(name: str, preamble: bytes) -> int:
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
    return header_length


def _decode(header: Any, payloads: memoryview) -> Model:
    for name, kind in _SETTINGS.items():
        if not isinstance(header[name], kind):
            raise ValueError(f"its header's {name} is of the wrong type")
    if not all(isinstance(label, str) for label in header["labels"] or ()):
        raise ValueError("its header's labels are of the wrong type")
    arrays = []
    for name in _ARRAYS:
        entry = header["arrays"][name]
        arrays.append(_expand(payloads[: entry["length"]], entry["dtype"], entry["shape"]))
        payloads = payloads[entry["length"] :]
    return Model(*arrays, **{name: header[name] for name in _SETTINGS})


def _expand(payload: memoryview, dtype: Any, shape: Any) -> np.ndarray:
    """Takes no more memory than the payload really holds, whatever the header says."""
    if dtype not in ("float16", "float32", "float64"):
        raise ValueError("an array has an unknown dtype")
    if len(shape) > 2 or not all(type(size) is int and size > 0 for size in shape):
        raise ValueError("an array has an impossible shape")
    stored = np.dtype(dtype).newbyteorder("<")
    n_bytes = math.prod(shape) * stored.itemsize
    content = zlib.decompressobj().decompress(payload, n_bytes + 1)
    if len(content) != n_bytes:
        raise ValueError(f"an array does not have the shape {tuple(shape)} that the header gives it")
    return np.frombuffer(content, stored).astype(dtype).reshape(shape)
