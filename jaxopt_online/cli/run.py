"""The outcome of training, in NumPy, and how it is reported."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxopt_online.cli.terminal import counted

_MEANINGS = {
    "max_steps": ": every pass was used, and more may lower the objective",
    "stalled": ": the gap is down to rounding error",
}


@dataclass(frozen=True, kw_only=True)
class Run:
    """A `Result` without the solver's state. The last three arrays have one entry for each pass."""

    weights: np.ndarray
    intercept: np.ndarray
    solver: str
    status: str
    advice: str
    objective: float
    gap: float
    certified: bool
    seconds: float
    objectives: np.ndarray
    progressive_losses: np.ndarray
    nonzero_counts: np.ndarray

    @property
    def passes(self) -> int:
        return len(self.objectives)

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.weights))

    def figures(self) -> dict[str, Any]:
        """Its part of the JSON object."""
        names = ("solver", "status", "passes", "objective", "gap", "certified", "nonzeros", "seconds")
        return {name: getattr(self, name) for name in names} | {"progressive_loss": self.progressive_losses.tolist()}

    def summary(self) -> dict[str, str]:
        """Its part of the table."""
        gap = f"at most {self.gap:.3g} above the optimum" if self.certified else f"stationarity {self.gap:.3g}"
        rows = {
            "Solver": f"{self.solver}, {counted(self.passes, 'pass')} in {self.seconds:.1f} s with compiling",
            "Status": self.status + _MEANINGS.get(self.status, ""),
            "Objective": f"{self.objective:.6g}, {gap}",
        }
        if self.passes:
            first, last = self.progressive_losses[[0, -1]]
            later = f"; {last:.4g} in the last" if self.passes > 1 else ""
            rows["Progressive loss"] = f"{first:.4g} in the first pass, on rows not yet seen{later}"
        share = self.nonzeros / self.weights.size
        return rows | {"Weights": f"{self.nonzeros:,} of {self.weights.size:,} are non-zero ({share:.2%})"}
