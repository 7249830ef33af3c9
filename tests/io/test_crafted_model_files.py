"""Bad model files whose checksum holds, as fuzz/model.py makes them."""

import hashlib
import json
import os
import struct
import zlib

import pytest

from jaxopt_online.io import load_model
from jaxopt_online.io.model_file import MAGIC

ONE = zlib.compress(struct.pack("<f", 1))


def crafted(weights=ONE, intercept=ONE, shapes=([1], []), length=None, tail=b"", **settings):
    lengths = (len(weights), len(intercept) if length is None else length)
    entries = ({"dtype": "float32", "shape": shape, "length": n} for shape, n in zip(shapes, lengths, strict=True))
    fields = {"loss": None, "labels": None, "zero_based": False, "unit_rows": False}
    header = json.dumps(fields | settings | {"arrays": dict(zip(("weights", "intercept"), entries, strict=True))})
    body = MAGIC + struct.pack("<IQ", 1, len(header)) + header.encode() + weights + intercept + tail
    return body + hashlib.sha256(body).digest()


ZEROS = zlib.compress(bytes(4 * 5000))
BAD_FILES = {
    "holds more than its header lists": crafted(tail=b"\0"),
    "impossible length": crafted(length=len(ONE) + 1),
    "has an impossible length": crafted(length=-1, tail=b"\0"),
    r"not have the shape \(1,\)": crafted(weights=ONE[:-4]),
    r"not have the shape \(\)": crafted(intercept=ONE + b"\0"),
    "one of its 5,000 labels has 30,000 characters": crafted(
        ZEROS, ZEROS, ([1, 5000], [5000]), labels=["x" * 30_000, *map(str, range(4999))]
    ),
    r"loss must be .*xx\.\.\.$": crafted(loss="x" * 5000),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_refused(write, cause):
    assert load_model(write(crafted())).weights.tolist() == [1]
    with pytest.raises(ValueError, match=f"is damaged: .*{cause}"):
        load_model(write(BAD_FILES[cause]))


def test_a_model_larger_than_memory_is_not_expanded(write, monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 100, raising=False)
    with pytest.raises(ValueError, match="too large for this machine's memory"):
        load_model(write(crafted(ZEROS, shapes=([5000], []))))
