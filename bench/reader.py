"""The reader against scikit-learn's: time, and peak memory. Run as `python -m bench.reader DATA_FOLDER`.

Times are wall-clock, the best of three runs taken in turn. Both readers parse on one thread; ours reads
and expands the file on a second. Peak memory is that of a fresh process which imports the reader and
reads float32, above one that has imported NumPy and SciPy's sparse arrays (Linux only). scikit-learn
cannot open xz or zstd by name, so it is handed an open file.
"""

import bz2
import gzip
import lzma
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from scipy.sparse import random_array
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from bench import common
from jaxopt_online.io import load_svmlight

REPEATS = 3
OPENERS: dict[str, Callable[..., Any]] = {
    ".svm": open,
    ".gz": partial(gzip.open, compresslevel=6),
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": zstandard.open,
}

MEMORY_PROBE = """
import sys
import numpy, scipy.sparse

def peak():
    return next(int(line.split()[1]) * 1024 for line in open("/proc/self/status") if "VmHWM" in line)

bare = peak()
from jaxopt_online.io import load_svmlight
X, y = load_svmlight(sys.argv[1], dtype=numpy.float32)
print(peak() - bare, X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)
"""


def main() -> None:
    folder = common.parser(__doc__).parse_args().data
    common.print_setup("scikit-learn", data=folder)
    headings = ["File", "Non-zeros", "Ours, ns each", "scikit-learn, ns each", "Times as fast", "Peak memory / CSR"]
    with tempfile.TemporaryDirectory() as scratch:
        files = _files(folder, Path(scratch))
        rows = ([title, *(_speed(path) if timed else [""] * 4), _memory(path)] for title, path, timed in files)
        common.print_table(headings, rows)


def _files(folder: Path, scratch: Path) -> Iterator[tuple[str, Path, bool]]:
    rng = np.random.default_rng(0)
    X = random_array((common.sized(10_000, 20), 100_000), density=1e-3, format="csr", rng=rng, data_sampler=rng.normal)
    path = scratch / "file.svm"
    for title, data in (("long decimals", X.data), ("six decimals", X.data.round(6))):
        X.data = data
        dump_svmlight_file(X, rng.choice([-1, 1], X.shape[0]), str(path), zero_based=False)
        yield f"{title} (synthetic)", path, True

    for name in ("a9a", "books6000", "news20")[common.sized(0, 2) :]:
        original = folder / f"{name}.svm.xz"
        text = lzma.decompress(original.read_bytes())
        path.write_bytes(text)
        yield name, path, True
        yield f"{name}, xz", original, True
    for suffix in (".gz", ".bz2", ".zst")[common.sized(0, 2) :]:
        with OPENERS[suffix](path.with_suffix(suffix), "wb") as file:
            file.write(text)
        yield f"news20, {suffix[1:]}", path.with_suffix(suffix), True
    path.write_bytes(text * 10)
    yield "news20, ten times", path, False


def _load_with_peer(path: Path) -> tuple[Any, np.ndarray]:
    with OPENERS[path.suffix](path, "rb") as file:
        # zstandard's reader has no lines of its own.
        return load_svmlight_file(BufferedReader(file) if path.suffix == ".zst" else file)


def _speed(path: Path) -> list[str]:
    ours = peer = np.inf
    for _ in range(REPEATS):
        start = time.perf_counter()
        X, y = load_svmlight(path)
        middle = time.perf_counter()
        expected, expected_y = _load_with_peer(path)
        ours, peer = min(ours, middle - start), min(peer, time.perf_counter() - middle)
    if (expected != X).nnz or not np.array_equal(y, expected_y):
        raise AssertionError(f"the two readers disagree on {path.name}")
    return [f"{X.nnz:,}", f"{ours / X.nnz * 1e9:.0f}", f"{peer / X.nnz * 1e9:.0f}", f"{peer / ours:.1f}"]


def _memory(path: Path) -> str:
    if sys.platform != "linux":
        return ""
    output = subprocess.check_output([sys.executable, "-c", MEMORY_PROBE, path], text=True)
    peak, arrays = map(int, output.split())
    return f"{peak / arrays:.2f} ({peak / 1e6:.1f} MB / {arrays / 1e6:.1f} MB)"


if __name__ == "__main__":
    main()
