"""An L1 logistic path on books6000 with unit rows, in float64, against skglm's warm starts and LIBLINEAR's fits.

The strengths fall geometrically from the one that zeroes every weight. Each contestant starts from the SciPy matrix,
compiled, at the loosest tolerance that leaves every point within 1e-6 of its optimum, judged in NumPy. The optima
come from a run of ours that is certified to 1e-9, and it is an error if any contestant goes below them.
"""

from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np

import jaxopt_online as jo
from bench import batch_peers, common, reference
from bench.reference import Reference

ERROR = 1e-6
REFERENCE_GAP = 1e-9
TOLERANCES = [float(f"{10 ** (-k / 4):.2g}") for k in range(41)]
THINNING = 7
OURS = "Ours"
SKGLM = ["skglm ProxNewton"]

Contestant = Callable[[np.ndarray, float], np.ndarray]
"""From strengths and a tolerance to a row of weights for each strength."""


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--points", type=int, default=common.sized(50, 3))
    parser.add_argument("--ratio", type=float, default=0.01, help="the last strength over the first")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    common.print_setup("liblinear-official", "skglm", data=arguments.data)
    task = reference.load(arguments.data, "books-l1")
    zeroing = np.abs(task.X.T @ task.y).max() / (2 * len(task.y))
    strengths = zeroing * np.geomspace(1, arguments.ratio, arguments.points)

    def ours(strengths: np.ndarray, tol: float) -> np.ndarray:
        return np.asarray(jo.path(task.problem(), strengths, tol=tol).params.weights)

    certify = partial(ours, strengths, ERROR)
    compiling = common.seconds(certify) - common.seconds(certify)
    numba_compiling = common.seconds(partial(batch_peers.warm_up, task))
    bounds = lower_bounds(task, strengths)

    contestants: dict[str, Contestant] = {OURS: ours, "LIBLINEAR": partial(batch_peers.liblinear_path, task, 6)}
    contestants |= {name: partial(batch_peers.skglm_path, task, batch_peers.SKGLM[name]) for name in SKGLM}
    runners, labels = {}, {}
    for name, fit in contestants.items():
        tolerance, error = find_tolerance(task, fit, strengths, bounds, thin_first=name != OURS)
        runners[name] = partial(batch_peers.timed, fit, strengths, tolerance)
        labels[name] = [f"{tolerance:g}", f"{error:.1e}"]
    runners["Ours, certified"] = certify
    labels["Ours, certified"] = [f"{ERROR:g}", f"{worst_error(task, strengths, certify(), bounds):.1e}"]

    times = common.race(runners, arguments.repeats)
    rows = [[name, *labels[name], f"{seconds:.2f}", f"{seconds / times[OURS]:.2f}"] for name, seconds in times.items()]
    common.print_table([f"Path of {len(strengths)} points", "Tolerance", "Worst error", "Seconds", "÷ ours"], rows)
    common.print_table(
        ["Compiling ours", "numba, for all the peers"], [[f"{compiling:.1f} s", f"{numba_compiling:.1f} s"]]
    )


def objectives(task: Reference, strengths: np.ndarray, path: np.ndarray) -> np.ndarray:
    return np.array([task._replace(l1=l1).objective(weights) for l1, weights in zip(strengths, path, strict=True)])


def lower_bounds(task: Reference, strengths: np.ndarray) -> np.ndarray:
    tight = jo.path(task.problem(), strengths, tol=REFERENCE_GAP)
    gaps = np.asarray(tight.gap)
    if not gaps.max() <= REFERENCE_GAP:
        raise RuntimeError(f"the reference path has a gap of {gaps.max():.1e}, above {REFERENCE_GAP}")
    return objectives(task, strengths, np.asarray(tight.params.weights)) - gaps


def worst_error(task: Reference, strengths: np.ndarray, path: np.ndarray, bounds: np.ndarray) -> float:
    errors = objectives(task, strengths, path) - bounds
    if errors.min() < -1e-12:
        raise RuntimeError(f"a fit lies {-errors.min():.1e} below the certified bound, so the certificate is false")
    return float(errors.max())


def find_tolerance(
    task: Reference, fit: Contestant, strengths: np.ndarray, bounds: np.ndarray, thin_first: bool
) -> tuple[float, float]:
    """With its worst error. A search on a few of the points saves whole paths, but would make ours compile again."""

    @cache
    def error(every: int, place: int) -> float:
        chosen = np.arange(len(strengths))[::-every][::-1]
        path = batch_peers.timed(fit, strengths[chosen], TOLERANCES[place]).weights
        return worst_error(task, strengths[chosen], path, bounds[chosen])

    every, place = THINNING if thin_first else 1, 0
    for stride in (4, 1):
        place = search(partial(error, every), place, stride)
    place = search(partial(error, 1), place, 1)
    return TOLERANCES[place], error(1, place)


def search(error: Callable[[int], float], place: int, stride: int) -> int:
    """To a tolerance that is accurate, where the one a stride looser is not."""
    while not error(place) <= ERROR:
        place += stride
        if place >= len(TOLERANCES):
            raise RuntimeError(f"no tolerance down to {TOLERANCES[-1]} reaches an error of {ERROR}")
    while place >= stride and error(place - stride) <= ERROR:
        place -= stride
    return place


if __name__ == "__main__":
    main()
