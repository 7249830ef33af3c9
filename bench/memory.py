"""The peak resident memory of `jaxopt-online train`, from the file to the model. Linux only.

It is measured above a bare JAX process, which has compiled and run one small function. The files hold news20's
rows in two classes: a hundred of them, all of them, and all ten times over. The first shows the fixed cost.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from sklearn.datasets import dump_svmlight_file

from bench import common

BARE = "import jax; jax.jit(lambda x: 2 * x)(jax.numpy.ones(3)).block_until_ready()"
TRAIN = "import sys; from jaxopt_online.cli import main; assert main(sys.argv[1:]) == 0"
PEAK = "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"


def main() -> None:
    X, y = common.two_classes(common.parser(__doc__).parse_args().data, "news20")
    common.print_setup()
    bare, rows = peak(BARE), []
    with tempfile.TemporaryDirectory() as scratch:
        data, model = Path(scratch, "rows.svm"), Path(scratch, "model")
        sample = np.random.default_rng(0).choice(len(y), 100, replace=False)
        for name, chosen, copies in [
            ("100 rows", sample, 1),
            ("news20", slice(None), 1),
            ("10 × news20", slice(None), 10),
        ]:
            part = X[chosen]
            dump_svmlight_file(part, y[chosen], str(data), zero_based=False)
            data.write_bytes(data.read_bytes() * copies)
            size = copies * (part.data.nbytes + part.indices.nbytes + part.indptr.nbytes)
            held = peak(TRAIN, "train", data, "-o", model, "--solver", "lazy-prox", "--l1", "1e-4") - bare
            rows.append([name, f"{size / 1e6:.1f}", f"{held / 1e6:.0f}", f"{held / size:,.1f}"])
    common.print_table(["Data", "CSR, MB", "Peak above bare JAX, MB", "÷ CSR"], rows)


def peak(program: str, *arguments: str | Path) -> int:
    done = subprocess.run([sys.executable, "-c", f"{program}\n{PEAK}", *arguments], check=True, capture_output=True)
    return 1024 * int(done.stdout.split()[-1])


if __name__ == "__main__":
    main()
