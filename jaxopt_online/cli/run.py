"""The outcome of training, in NumPy, and how it is reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxopt_online.catalog import DC_SOLVERS, ONLINE_SOLVERS
from jaxopt_online.cli.terminal import counted

_MEANINGS = {
    "converged": "the gap is within the tolerance",
    "max_steps": "every {unit} was used, and more --passes may lower the objective",
    "stalled": "rounding error keeps the gap from falling further",
    "diverged": "the objective blew up",
}


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A model, and how close it is to the optimum."""

    weights: np.ndarray
    intercept: np.ndarray
    solver: str
    status: str
    advice: str
    objective: float
    gap: float
    certified: bool
    seconds: float

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def is_online(self) -> bool:
        return self.solver in ONLINE_SOLVERS

    @property
    def unit(self) -> str:
        """What one step of the solver is called."""
        return "pass" if self.is_online else "step"

    def figures(self) -> dict[str, Any]:
        """Its part of the JSON object."""
        names = ("solver", "status", "advice", "objective", "gap", "certified", "nonzeros", "seconds")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> dict[str, str]:
        """Its part of the table."""
        if self.certified:
            gap = f"certified to be at most {self.gap:.3g} above the optimum"
        elif self.solver in DC_SOLVERS:
            gap = f"stationarity {self.gap:.3g}; the penalty is not convex, so other minima may be lower"
        else:
            gap = f"stationarity {self.gap:.3g}; not certified, which takes --l1 or --l2"
        return {
            "Status": f"{self.status}: {_MEANINGS[self.status].format(unit=self.unit)}",
            "Objective": f"{self.objective:.6g}, {gap}",
            "Weights": describe_weights(self.weights),
        }


@dataclass(frozen=True, kw_only=True)
class Run(Fit):
    """A fit with its history. The arrays have one entry for each step."""

    objectives: np.ndarray
    gaps: np.ndarray
    nonzero_counts: np.ndarray
    progressive_losses: np.ndarray
    """Empty unless the solver is online."""
    data_passes: float

    @property
    def steps(self) -> int:
        return len(self.objectives)

    def figures(self) -> dict[str, Any]:
        history = {"passes": self.steps, "data_passes": self.data_passes}
        return super().figures() | history | {"progressive_loss": self.progressive_losses.tolist()}

    def summary(self) -> dict[str, str]:
        work = f"{counted(self.steps, self.unit)} in {self.seconds:.1f} s with compiling"
        rows = {"Solver": f"{self.solver}, {work}"} | super().summary()
        if len(self.progressive_losses):
            rows["Progressive loss"] = describe_losses(self.progressive_losses.tolist())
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
