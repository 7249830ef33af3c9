"""Fuzz the model loader: `python -m fuzz.model --minutes 10`.

Each input must give our own error, or a model that predicts and can be saved again; in seconds, and in memory that
is in proportion to the file. Most inputs are changed inside the container and then sealed, so that the checksum does
not hide the parser. An accepted file must hold just the arrays that a plain reading of the format finds.
"""

import argparse
import faulthandler
import hashlib
import json
import random
import resource
import struct
import tempfile
import time
import tracemalloc
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxopt_online.io import Model, load_model, save_model
from jaxopt_online.io.errors import FileFormatError
from jaxopt_online.io.model import Training

_TIMEOUT_SECONDS = 60
_ADDRESS_SPACE = 2**31
_MEMORY_PER_BYTE, _MEMORY = 4000, 2**23
"""zlib expands a byte to 1,032 at most, and an array may be copied."""
_LONGEST_MESSAGE = 1000
_PREAMBLE = struct.Struct("<16sIQ")
_ODD_VALUES = [
    *(None, True, False, 0, 1, 2, 3, -1, -2, 28, 29, 2**31, 2**63, 10**400, 0.5, 2.0, float("nan"), float("inf")),
    *("", "a", "1", "1.0", "1e999", "nan", "\ud800", "a\0", "\x1b[2J", "a\nb", "x" * 5000, "logistic", "multinomial"),
    *("float16", "float64", "int32", "bool", "object", "<f8"),
    *([], [1], [0], [-1], [2, 1], [1, 1, 1], [2**28], [2**40, 2**40], [[]], [None], ["a", "b"], ["ab"], {}, {"a": 1}),
]


def random_model(rng: random.Random) -> Model:
    bits, classes = rng.choice([None, None, 2]), rng.choice([(), (), (3,)])
    numbers = np.random.default_rng(rng.getrandbits(32))
    weights = numbers.normal(size=(4 if bits else rng.randint(1, 5), *classes)).astype(rng.choice(["f2", "f4", "f8"]))
    labels = rng.choice([None, ("ham", "späm", "1"), ("-1", "+1", "2.5")])
    state = (weights[..., None], np.array(7, "i4"), np.array([1, 2], "u4"), np.array(True))
    return Model(
        weights,
        weights[0],
        loss=rng.choice([None, "multinomial" if classes else "logistic"]),
        labels=labels and labels[: 3 if classes else 2],
        unit_rows=rng.random() < 0.5,
        hash_bits=bits,
        training=rng.choice([None, Training({"rows": [5]}, state)]),
    )


def unpacked(content: bytes) -> tuple[int, Any, list[bytes]]:
    """The version, the header, and the compressed arrays."""
    _, version, length = _PREAMBLE.unpack_from(content)
    header, rest = json.loads(content[_PREAMBLE.size :][:length]), content[_PREAMBLE.size + length : -32]
    payloads = []
    for entry in _entries(header, version):
        assert type(entry["length"]) is int, "a length is no whole number"
        assert 0 <= entry["length"] <= len(rest), "an array lies outside the file"
        payloads.append(rest[: entry["length"]])
        rest = rest[entry["length"] :]
    assert not rest, "bytes are left over"
    return version, header, payloads


def _entries(header: Any, version: int) -> list[Any]:
    state = header["training"]["arrays"] if version > 1 and header["training"] else []
    return [header["arrays"]["weights"], header["arrays"]["intercept"], *state]


def mutated(rng: random.Random, content: bytes) -> bytes:
    if rng.random() < 0.05:
        return _mutated_bytes(rng, content)
    version, header, payloads = unpacked(content)
    if rng.random() < 0.4:
        _change_an_array(rng, _entries(header, version), payloads)
    if rng.random() < 0.002:  # An array of labels is as wide as the longest.
        header["labels"] = ["x" * rng.randint(1, 30_000), *map(str, range(classes := rng.randint(1, 5000)))]
        header["loss"], payloads[:2] = None, [zlib.compress(bytes(2 * classes + 2))] * 2
        for name, shape in (("weights", [1, classes + 1]), ("intercept", [classes + 1])):
            header["arrays"][name] = {"dtype": "float16", "shape": shape, "length": len(payloads[0])}
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        parent, key = rng.choice(list(_places(header)))
        if rng.random() < 0.15:
            del parent[key]
        elif type(parent[key]) is int and rng.random() < 0.5:
            parent[key] += rng.choice([-1, 1, -sum(map(len, payloads))])
        else:
            parent[key] = json.loads(json.dumps(rng.choice(_ODD_VALUES)))
    text = json.dumps(header).encode()
    if rng.random() < 0.1:
        text = rng.choice(
            [_mutated_bytes(rng, text)] * 20 + [b"[" * 10**5, b"9" * 5000, b"[]", text.decode().encode("utf-16")]
        )
    version = rng.choice([version] * 20 + [0, 1, 2, 3, 2**32 - 1])
    length = rng.choice([len(text)] * 40 + [0, len(text) + 1, 2**63, 2**64 - 1])
    body = _PREAMBLE.pack(content[:16], version, length) + text + b"".join(payloads) + rng.choice([b""] * 40 + [b"\0"])
    return body + hashlib.sha256(body).digest()


def _change_an_array(rng: random.Random, entries: list[Any], payloads: list[bytes]) -> None:
    which, kind = rng.randrange(len(payloads)), rng.random()
    entry, numbers = entries[which], zlib.decompress(payloads[which])
    if kind < 0.3:
        payloads[which] = _mutated_bytes(rng, payloads[which])
    elif kind < 0.6:
        payloads[which] = zlib.compress(rng.choice([_mutated_bytes(rng, numbers), rng.randbytes(len(numbers))]))
    elif kind < 0.995:
        entry["shape"] = [rng.randint(0, 4) for _ in range(rng.randint(0, 4))]
        payloads[which] = zlib.compress(np.ones(entry["shape"], entry["dtype"]).tobytes())
    else:  # A small payload that expands far, with a header that says so or not.
        entry["shape"] = rng.choice([entry["shape"], [2**20]])
        payloads[which] = zlib.compress(np.zeros(2**20, entry["dtype"]).tobytes())
    entry["length"] = len(payloads[which])


def _places(node: Any) -> Iterator[tuple[Any, Any]]:
    for key in node if isinstance(node, dict) else range(min(len(node), 6)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])


def _mutated_bytes(rng: random.Random, content: bytes) -> bytes:
    at = rng.randint(0, len(content))
    return content[:at] + rng.randbytes(rng.choice([0, 1, 1, 4])) + content[at + rng.choice([0, 1, 1, 4, 999]) :]


def check(content: bytes, path: Path) -> str:
    """Raises on a finding. Says how the input fared."""
    path.write_bytes(content)
    tracemalloc.start()
    try:
        model = load_model(path)
    except FileFormatError as error:
        model, message = None, str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak <= _MEMORY + _MEMORY_PER_BYTE * len(content), f"{len(content):,} bytes took {peak:,}"
    if model is None:
        assert "machine's memory" not in message, "memory ran out"
        assert message.startswith(str(path)), "the message does not name the file"
        assert message.isprintable(), "the message is not one line of text"
        assert len(message) <= _LONGEST_MESSAGE, "the message is too long"
        return "refused by the checksum" if "checksum" in message else "refused otherwise"

    stored = list(map(zlib.decompress, unpacked(content)[2]))
    assert model.weights.tobytes() == stored[0], "the weights are not those of the file"
    assert [array.tobytes() for array in (model.training.arrays if model.training else ())] == stored[2:]
    model.predict(np.zeros((1, len(model.weights))))
    save_model(path, model)
    again = load_model(path)
    assert (again.layout, again.weights.tobytes()) == (model.layout, model.weights.tobytes()), "saving changed it"
    return "read"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the first input; each further one has the next")
    options = parser.parse_args()
    warnings.simplefilter("error")
    resource.setrlimit(resource.RLIMIT_AS, (_ADDRESS_SPACE, resource.getrlimit(resource.RLIMIT_AS)[1]))
    outcomes, findings = Counter[str](), set[str]()
    with tempfile.TemporaryDirectory() as folder:
        path, originals = Path(folder, "fuzzed.model"), []
        for number in range(100):
            save_model(path, random_model(random.Random(number)))
            originals.append(path.read_bytes())
        seed, end = options.seed, time.monotonic() + 60 * options.minutes
        while time.monotonic() < end:
            rng = random.Random(seed)
            content = mutated(rng, rng.choice(originals))
            faulthandler.dump_traceback_later(_TIMEOUT_SECONDS, exit=True)
            try:
                outcomes[check(content, path)] += 1
            except Exception as error:
                outcomes["findings"] += 1
                if (kind := "".join(filter(str.isalpha, repr(error)[:50]))) not in findings:
                    findings.add(kind)
                    print(f"seed {seed}: {repr(error)[:200]}\n    {content[:400]!r}", flush=True)
            seed += 1
    faulthandler.cancel_dump_traceback_later()
    print(f"{outcomes.total():,} inputs:", ", ".join(f"{count:,} {kind}" for kind, count in outcomes.items()))
    raise SystemExit(bool(findings))


if __name__ == "__main__":
    main()
