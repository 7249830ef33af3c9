"""Fuzz the LIBSVM reader: `python -m fuzz.reader --minutes 10`.

Each input must give rows or our own error, in seconds. The whole-file reader, the stream in tiny blocks and the
compiled scanner must agree to the bit, plain and hashed; and what they accept must be what `float` makes of it.
"""

import argparse
import bz2
import faulthandler
import gzip
import io
import lzma
import random
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import zstandard
from sklearn.utils import murmurhash3_32

from jaxopt_online.io import load_svmlight, source, stream_svmlight
from jaxopt_online.io.compiled_scanner import CompiledScanner
from jaxopt_online.io.errors import FileFormatError
from jaxopt_online.io.parsing import parse_block

_TIMEOUT_SECONDS = 30
_NUMBERS = "0 -0 1 +1 2. .5 -.5e1 1E-3 1e400 1e-400 4.9e-324 1e 1e+ . - nan inf 1,5 1_0 0x1 1e00001 9007199254740993"
_INDICES = "0 00 +0 +3 007 268435456 268435457 18446744073709551617 -1 1.0 1e1 qid é #"
_LABELS = ("-1 1 +1 1.0", "0 1 2", "ham spam é C#")
_INSERTIONS = [
    *map(str.encode, [*" \t\n\r:#.-+e0159,|;\0\v\x7f\xa0\ufeff", " qid:1", "\r\n", "0" * 25]),
    b"\xff",
    b"\x1f\x8b",
]
_COMPRESSORS = (gzip.compress, bz2.compress, lambda text: lzma.compress(text, preset=0), zstandard.compress)


def random_input(rng: random.Random, *, with_names: bool) -> bytes:
    labels, oddness = rng.choice(_LABELS).split(), rng.choice([0, 0, 0.01, 0.1])

    def index() -> str:
        if rng.random() < oddness:
            return rng.choice([*_INDICES.split(), "a" * rng.randint(1023, 1025)])
        if with_names and rng.random() < 0.7:
            return "".join(rng.choices("abqé日0", k=rng.randint(1, 14)))
        return str(rng.randint(1, 10 ** rng.randint(1, 8)))

    def value() -> str:
        if rng.random() < 3 * oddness:
            return rng.choice(_NUMBERS.split())
        if rng.random() < 0.3:
            return "0" * rng.randint(0, 2) + "." + "0" * rng.randint(0, 9) + str(rng.getrandbits(rng.randint(1, 70)))
        number = rng.gauss(0, 1) * 10.0 ** rng.randint(-(reach := rng.choices([3, 30, 300], [30, 10, 1])[0]), reach)
        return f"{number:.{rng.randint(1, 21)}{rng.choice('ggE')}}"

    def feature() -> str:
        name = index()
        return name if with_names and rng.random() < (0.4 if name[0].isalpha() else oddness) else f"{name}:{value()}"

    rows = ([rng.choice(labels), *(feature() for _ in range(rng.randint(0, 5)))] for _ in range(rng.randint(1, 6)))
    text = rng.choice(["", "", "", "3 4 2\n", "# note\n", "2\n"]) + "".join(" ".join(row) + "\n" for row in rows)
    content = text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "utf-32"]))
    if rng.random() < 0.5:
        content = _mutated(rng, content)
    if rng.random() < 0.15:
        content = rng.choice(_COMPRESSORS)(content)
        content = _mutated(rng, content) if rng.random() < 0.5 else content
    return content


def _mutated(rng: random.Random, content: bytes) -> bytes:
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(content))
        content = (
            content[:at]
            + rng.choice([*_INSERTIONS, b"", b"", rng.randbytes(1)])
            + content[at + rng.choice([0, 0, 1, 4, 99]) :]
        )
    return content


def check(content: bytes, hash_bits: int | None, scanner: CompiledScanner, rng: random.Random) -> str:
    """Raises on a finding. Says how the input fared."""
    dtype = np.dtype(rng.choice([np.float32, np.float64, np.float64]))
    columns: dict[str, Any] = {"hash_bits": hash_bits} if hash_bits else {"zero_based": True}

    def whole() -> list[Any]:
        return _listed([load_svmlight(io.BytesIO(content), dtype=dtype, **columns)])

    def streamed() -> list[Any]:
        with patch.multiple(source, BLOCK_BYTES=rng.randint(1, 30), _READ_BYTES=rng.randint(1, 30)):
            return _listed(stream_svmlight(io.BytesIO(content), dtype=dtype, chunk_rows=rng.randint(1, 4), **columns))

    def blocks(fast: CompiledScanner | None) -> list[Any]:
        found: list[Any] = []
        for text in source.read_file(io.BytesIO(content)):
            if block := parse_block(text, dtype, hash_bits, at_start=not found, fast=fast):
                found.append(block)
        notices = [block.notices for block in found]
        arrays = (part for block in found for part in block if isinstance(part, np.ndarray))
        return [notices, *(part.tobytes() if part.dtype.kind == "f" else part.tolist() for part in arrays)]

    assert _outcome(lambda: blocks(scanner)) == _outcome(lambda: blocks(None)), "the two scanners differ"
    rows, stream = _outcome(whole), _outcome(streamed)
    # Of two faults in a file, either may be met first.
    assert rows == stream or (isinstance(rows, str) and isinstance(stream, str)), f"{rows} is streamed as {stream}"
    if isinstance(rows, str):
        return "refused"
    if not re.fullmatch(rb"[ -\"$-~\n]*", content) or b"qid" in content:
        return "read"
    assert rows == _reference_rows(content, hash_bits, dtype)[-len(rows) :], "the rows are not those of the text"
    return "read, and matched by a plain parser"


def _outcome(read: Callable[[], list[Any]]) -> list[Any] | str:
    try:
        return read()
    except FileFormatError as error:
        return str(error)


def _listed(chunks: Any) -> list[Any]:
    return [
        (label, list(zip(X.indices[start:stop].tolist(), X.data[start:stop].tolist(), strict=True)))
        for X, y in chunks
        for label, start, stop in zip(y.tolist(), X.indptr, X.indptr[1:], strict=False)
    ]


def _reference_rows(content: bytes, hash_bits: int | None, dtype: np.dtype) -> list[Any]:
    rows = []
    for label, *pairs in filter(None, map(str.split, content.decode().splitlines())):
        sums = Counter[int]()
        for name, _, value in (pair.partition(":") for pair in pairs if hash_bits or ":" in pair):
            sums[murmurhash3_32(name, positive=True) % 2**hash_bits if hash_bits else int(name)] += float(value or 1)  # type: ignore[assignment]
        entries = [(index, float(dtype.type(total))) for index, total in sorted(sums.items())]
        is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", label)
        rows.append((float(label) if is_number else label, [entry for entry in entries if entry[1]]))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the first input; each further one has the next")
    options = parser.parse_args()
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    scanners = {bits: CompiledScanner(bits) for bits in (None, 3, 28)}
    outcomes, seed, end = Counter[str](), options.seed, time.monotonic() + 60 * options.minutes
    while time.monotonic() < end and outcomes["findings"] < 10:
        rng = random.Random(seed)
        bits = rng.choice([None, None, 3, 28])
        content = random_input(rng, with_names=bits is not None)
        faulthandler.dump_traceback_later(_TIMEOUT_SECONDS, exit=True)
        try:
            outcomes[check(content, bits, scanners[bits], rng)] += 1
        except Exception as error:
            outcomes["findings"] += 1
            print(f"seed {seed}, hash_bits={bits}: {error!r}\n    {content!r}", flush=True)
        seed += 1
    faulthandler.cancel_dump_traceback_later()
    print(f"{outcomes.total():,} inputs:", ", ".join(f"{count:,} {kind}" for kind, count in outcomes.items()))
    raise SystemExit(bool(outcomes["findings"]))


if __name__ == "__main__":
    main()
