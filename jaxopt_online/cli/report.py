"""A fit, its data and its model, as rows of the summary table and as parts of the JSON object."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_online.catalog import DC_SOLVERS
from jaxopt_online.fitting.advice import counted

if TYPE_CHECKING:
    from jaxopt_online.fitting.training import Fit

_MEANINGS = {
    "converged": "the gap is within the tolerance",
    "max_steps": "every {unit} was used, and more --passes may lower the objective",
    "stalled": "rounding error keeps the gap from falling further",
    "diverged": "the objective blew up",
}


def step_unit(fit: "Fit") -> str:
    """What one step of the solver is called."""
    return "pass" if fit.is_online else "step"


def fit_figures(fit: "Fit", seconds: float) -> dict[str, Any]:
    ending = {"solver": fit.solver_name, "status": fit.status.name.lower(), "advice": fit.status.advice}
    numbers = {name: getattr(fit, name) for name in ("objective", "gap", "certified", "nonzeros")}
    return ending | numbers | {"seconds": seconds}


def run_figures(fit: "Fit", seconds: float) -> dict[str, Any]:
    """With the history."""
    history = {"passes": fit.steps, "data_passes": float(fit.trace.info.passes.sum())}
    losses = fit.trace.info.progressive_loss.tolist() if fit.is_online else []
    return fit_figures(fit, seconds) | history | {"progressive_loss": losses}


def fit_summary(fit: "Fit") -> dict[str, str]:
    if fit.certified:
        gap = f"certified to be at most {fit.gap:.3g} above the optimum"
    elif fit.solver_name in DC_SOLVERS:
        gap = f"stationarity {fit.gap:.3g}; the penalty is not convex, so other minima may be lower"
    else:
        gap = f"stationarity {fit.gap:.3g}; not certified, which takes --l1 or --l2"
    status = fit.status.name.lower()
    return {
        "Status": f"{status}: {_MEANINGS[status].format(unit=step_unit(fit))}",
        "Objective": f"{fit.objective:.6g}, {gap}",
        "Weights": describe_weights(fit.coefficients.weights),
    }


def run_summary(fit: "Fit", seconds: float) -> dict[str, str]:
    work = f"{counted(fit.steps, step_unit(fit))} in {seconds:.1f} s with compiling"
    rows = {"Solver": f"{fit.solver_name}, {work}"} | fit_summary(fit)
    if fit.is_online and fit.steps:
        rows["Progressive loss"] = describe_losses(fit.trace.info.progressive_loss.tolist())
    return rows


def describe_weights(weights: np.ndarray) -> str:
    nonzeros = np.count_nonzero(weights)
    return f"{nonzeros:,} of {weights.size:,} are non-zero ({nonzeros / weights.size:.2%})"


def describe_losses(by_pass: Sequence[float]) -> str:
    later = f"; {by_pass[-1]:.4g} in the last" if len(by_pass) > 1 else ""
    return f"{by_pass[0]:.4g} in the first pass, on rows not yet seen{later}"


def describe_data(rows: int, features: int, nonzeros: int, classes: tuple[str, ...] | None) -> str:
    sizes = [counted(rows, "row"), counted(features, "feature"), counted(nonzeros, "non-zero")]
    return ", ".join([*sizes, counted(len(classes), "class")] if classes else sizes)


def describe_model(loss: str, strengths: Mapping[str, float | None], options: Mapping[str, Any]) -> str:
    terms = [f"{name} {strength:g}" for name, strength in strengths.items() if strength]
    switches = [name.replace("_", " ") for name in ("no_intercept", "unit_rows") if options[name]]
    hashing = [f"hashed to {options['hash_bits']} bits"] if options["hash_bits"] else []
    return ", ".join([f"{loss} loss", *(terms or ["no penalty"]), *switches, *hashing])
