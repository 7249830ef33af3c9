"""The peak resident memory of `jaxopt-online train`, from the file to the model, and of `solve`. Linux only.

It is measured above a bare JAX process, which has compiled and run one small function. The data are news20's
rows in two classes: a hundred of them, all of them, and all ten times over. The first shows the fixed cost.
`solve` takes a few steps in float64 on unit rows, and the caller's SciPy matrix is counted. Its last matrix has
one more row that holds every feature, which padding to the longest row would make hundreds of times larger.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array, save_npz, vstack
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import normalize

from bench import common

BARE = "import jax; jax.jit(lambda x: 2 * x)(jax.numpy.ones(3)).block_until_ready()"
TRAIN = "import sys; from jaxopt_online.cli import main; assert main(sys.argv[1:]) == 0"
SOLVE = """
import sys, jax, numpy, scipy.sparse, jaxopt_online as jo
jax.config.update("jax_enable_x64", True)
X, y = scipy.sparse.load_npz(sys.argv[1]), numpy.load(sys.argv[2])
problem = jo.LinearProblem(X, y, jo.losses.Logistic(), jo.penalties.{penalty}, fit_intercept=False)
assert jo.solve(problem, {solver}, max_steps=10).status != jo.Status.DIVERGED
"""
FITS = {
    "Default, L1": SOLVE.format(penalty="L1(1e-5)", solver="None"),
    "Default, L2": SOLVE.format(penalty="L2(1e-6)", solver="None"),
    "`DASVRDA`, elastic net": SOLVE.format(penalty="ElasticNet(1e-5, 1e-6)", solver="jo.DASVRDA()"),
}
FITS = common.first_if_quick(FITS)
PEAK = "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=["train", "solve"])
    arguments = parser.parse_args()
    common.print_setup(data=arguments.data)
    bare = peak(BARE)
    if arguments.only != "solve":
        measure_train(*common.two_classes(arguments.data, "news20"), bare)
    if arguments.only != "train":
        measure_solve(*common.two_classes(arguments.data, "news20", np.float64), bare)


def measure_train(X: csr_array, y: np.ndarray, bare: int) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        data, model = Path(scratch, "rows.svm"), Path(scratch, "model")
        sample = np.random.default_rng(0).choice(len(y), 100, replace=False)
        for name, chosen, copies in [
            ("100 rows", sample, 1),
            ("news20", slice(None), 1),
            ("10 × news20", slice(None), 10),
        ][: common.sized(None, 1)]:
            part = X[chosen]
            dump_svmlight_file(part, y[chosen], str(data), zero_based=False)
            data.write_bytes(data.read_bytes() * copies)
            size = copies * csr_bytes(part)
            held = peak(TRAIN, "train", data, "-o", model, "--solver", "lazy-prox", "--l1", "1e-4") - bare
            rows.append([name, f"{size / 1e6:.1f}", f"{held / 1e6:.0f}", f"{held / size:,.1f}"])
    common.print_table(["Data", "CSR, MB", "Peak above bare JAX, MB", "÷ CSR"], rows)


def measure_solve(X: csr_array, y: np.ndarray, bare: int) -> None:
    sample = np.random.default_rng(0).choice(len(y), 100, replace=False)
    long_row = csr_array(np.ones((1, X.shape[1])))
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        matrix_file, label_file = Path(scratch, "X.npz"), Path(scratch, "y.npy")
        for name, matrix, labels in [
            ("100 rows", X[sample], y[sample]),
            ("news20", X, y),
            ("10 × news20", vstack([X] * 10), np.tile(y, 10)),
            ("news20 and a full row", vstack([X, long_row]), np.append(y, 1)),
        ][common.sized(0, -1) :]:
            save_npz(matrix_file, normalize(matrix), compressed=False)
            np.save(label_file, labels)
            size = csr_bytes(matrix)
            peaks = [peak(program, matrix_file, label_file) - bare for program in FITS.values()]
            rows.append([name, f"{size / 1e6:.1f}", *(f"{held / 1e6:.0f} ({held / size:,.1f})" for held in peaks)])
    common.print_table(["Peak above bare JAX, MB (÷ CSR)", "CSR, MB", *FITS], rows)


def csr_bytes(X: csr_array) -> int:
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes


def peak(program: str, *arguments: str | Path) -> int:
    command, uncached = (
        [sys.executable, "-c", f"{program}\n{PEAK}", *arguments],
        os.environ | {"JAXOPT_ONLINE_CACHE": ""},
    )
    done = subprocess.run(command, check=True, capture_output=True, env=uncached)
    return 1024 * int(done.stdout.split()[-1])


if __name__ == "__main__":
    main()
