"""The files of `train` and `tune`: the rows that they read, and the model that they write."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.cli.paths import check_outputs
from jaxopt_online.cli.plotting import check_can_plot
from jaxopt_online.cli.run import Fit, describe_data, describe_model
from jaxopt_online.cli.scoring import describe_score, measure
from jaxopt_online.cli.targets import Targets, choose_targets, take_census
from jaxopt_online.cli.terminal import CommandError, writing
from jaxopt_online.core.processes import SINGLE_PROCESS, ProcessGroup
from jaxopt_online.io import Model, load_svmlight, save_model
from jaxopt_online.io.limits import installed_memory
from jaxopt_online.io.scaling import scale_rows_to_unit_length, warn_of_uneven_features
from jaxopt_online.io.shares import load_share

_COPIES_OF_WEIGHTS = 4
"""No solver gets by with fewer: its state before and after a step, the model, and the gradient."""


class Dataset:
    """Checks the outputs and reads the inputs, test file included, so that a mistake in one costs no training.

    Each process of a group reads its own rows, cut into runs for its `devices`. Only the first has outputs.
    """

    def __init__(
        self,
        options: Namespace,
        dtype: type[np.floating],
        needs_float64: Callable[[Targets], bool] | None = None,
        *,
        n_features: int | None = None,
        group: ProcessGroup = SINGLE_PROCESS,
        devices: int = 1,
    ) -> None:
        with group.failing_together():
            if group.is_root:
                _check_paths(options)
        X, y, layout, self.row_cuts = load_share(options.data, group, devices, dtype, n_features, options.hash_bits)
        census = take_census(y, group)
        with group.failing_together():
            try:
                self.targets = choose_targets(y, census, layout.labels, options.loss)
            except ValueError as error:
                raise ValueError(f"{'standard input' if options.data == '-' else options.data}: {error}") from None
        if needs_float64 and needs_float64(self.targets):
            X = X.astype(np.float64, copy=False)

        self._options, self._layout, self._rows, self._test = options, layout, [X], None
        with group.failing_together():
            _check_memory(X, len(self.targets.classes or ()) if self.targets.loss == "multinomial" else 1, group.size)
            if options.unit_rows:
                scale_rows_to_unit_length(X)
            if group.is_root:
                warn_of_uneven_features(X, first_index=int(not layout.zero_based))
                if options.test is not None:
                    self._test = load_svmlight(options.test, layout=layout, dtype=X.dtype)
        self.figures: dict[str, Any] = {"rows": census.rows, "features": X.shape[1], "loss": self.targets.loss}
        self.description = describe_data(census.rows, X.shape[1], sum(group.gather(int(X.nnz))), self.targets.classes)

    def take_rows(self) -> csr_array:
        """Gives up the only reference, since JAX keeps a copy of its own."""
        return self._rows.pop()

    def describe_model(self, l1: float, l2: float, l1_radius: float | None = None, penalty: str = "l1") -> str:
        return describe_model(self.targets.loss, {penalty: l1, "l2": l2, "l1 radius": l1_radius}, vars(self._options))

    def save_and_test(self, fit: Fit) -> tuple[dict[str, float], dict[str, str]]:
        """Its parts of the JSON object and of the table."""
        model = Model(
            fit.weights,
            fit.intercept,
            loss=self.targets.loss,
            labels=self.targets.classes,
            zero_based=self._layout.zero_based,
            unit_rows=self._options.unit_rows,
            hash_bits=self._layout.hash_bits,
        )
        with writing(output := self._options.output):
            save_model(output, model)
        if self._test is None:
            return {}, {"Saved": output}
        X, y = self._test
        score = measure(model, model.decision_function(X), y)
        return score, {"Test": describe_score(score, len(y)), "Saved": output}


def _check_paths(options: Namespace) -> None:
    if options.data == options.test == "-":
        raise ValueError("standard input can be read only once; give --test a file")
    check_outputs([options.output, options.plot], inputs=[options.data, options.test])
    if options.plot is not None:
        check_can_plot(options.plot)


def _check_memory(X: csr_array, n_columns: int, processes: int) -> None:
    needed = max(_COPIES_OF_WEIGHTS / processes, 1) * X.shape[1] * n_columns * X.dtype.itemsize
    if needed > (installed := installed_memory()):
        raise CommandError(
            f"training {X.shape[1]:,} x {n_columns:,} weights needs at least {needed / 1e9:,.0f} GB, and "
            f"this machine has {installed / 1e9:,.0f} GB; number the features without gaps, or use fewer"
        )
