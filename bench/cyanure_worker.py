"""Runs cyanure under a Python that it has wheels for, and times it there.

Its argument is a folder with `X.npz` and `y.npy`. Each line of input is a fit's options in JSON. The weights go to
`weights.npy`, and the answer is a line with the seconds by the wall clock and by the processor's.
"""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from cyanure.estimators import Classifier, L1Logistic
from scipy.sparse import csr_matrix, load_npz


def main() -> None:
    folder = Path(sys.argv[1])
    X, y = csr_matrix(load_npz(folder / "X.npz")), np.load(folder / "y.npy")
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # cyanure prints from C++.
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        options = json.loads(line) | {"fit_intercept": False, "verbose": False, "n_threads": 1, "safe": False}
        active_set = options.pop("active_set")
        model = L1Logistic(**options) if active_set else Classifier(loss="logistic", **options)
        wall, processor = time.perf_counter(), time.process_time()
        model.fit(X, y)
        times = [time.perf_counter() - wall, time.process_time() - processor]
        if active_set:  # It works in a child process, which this one's clock does not see.
            times[1] = times[0]
        np.save(folder / "weights.npy", np.ravel(model.coef_))
        print(json.dumps(times), file=answers, flush=True)


if __name__ == "__main__":
    main()
