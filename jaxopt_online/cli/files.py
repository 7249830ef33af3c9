"""The files of a command: where it may write, the rows that it reads, and the model that it saves."""

import functools
import math
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from jaxopt_online.cli import choices
from jaxopt_online.cli.plotting import check_can_plot
from jaxopt_online.cli.report import describe_data, describe_model
from jaxopt_online.cli.scoring import describe_score, score_rows
from jaxopt_online.cli.terminal import writing
from jaxopt_online.core.processes import SINGLE_PROCESS, ProcessGroup
from jaxopt_online.fitting.scaling import notice_of_uneven_features
from jaxopt_online.fitting.settings import check_memory, has_labels_too_large_for_float32
from jaxopt_online.fitting.structure import Features
from jaxopt_online.fitting.targets import LabelSummary, Targets, file_targets, table_targets
from jaxopt_online.io import DataWarning, load_svmlight, save_model
from jaxopt_online.io.atomic import check_writable
from jaxopt_online.io.errors import IdsWarning
from jaxopt_online.io.labels import are_words
from jaxopt_online.io.model import scale_rows_to_unit_length
from jaxopt_online.io.partition import load_partition
from jaxopt_online.io.source import is_regular_file, source_name
from jaxopt_online.io.tables.cells import Table
from jaxopt_online.io.tables.encoding import Encoder, TableRows, learn_layout, row_weights
from jaxopt_online.io.tables.files import read_table
from jaxopt_online.io.tables.layout import Roles, TableLayout

if TYPE_CHECKING:
    from jaxopt_online.fitting.training import Fit

_COPIES_OF_WEIGHTS = 4
"""No solver gets by with fewer: its state before and after a step, the model, and the gradient."""


class Dataset:
    """Checks the outputs and reads the inputs, test file included, so that a mistake in one costs no training.

    Each process of a group reads its own rows, cut into runs for its `devices`. Only the first has outputs.

    Attributes:
        settings: Those of `Settings` that `train` and `tune` share.
        reading: The fields of the `Model` that say how a file becomes features.
    """

    def __init__(
        self,
        options: Namespace,
        dtype: type[np.floating],
        *,
        n_features: int | None = None,
        group: ProcessGroup = SINGLE_PROCESS,
        devices: int = 1,
    ) -> None:
        with group.failing_together():
            if group.is_root:
                _check_paths(options)
            roles, shaping = choices.roles_of(options), choices.shapes_the_penalty(options)
            choices.loss_options_of(options)
            if group.size > 1 and (roles or options.standardize):
                raise ValueError(f"{'--target' if roles else '--standardize'} is for one process, with any --devices")
        self._options, self._group = options, group
        self._test: TableRows | None = None
        self.row_cuts: list[int] | None = None
        self.uneven_features: str | None = None
        if roles is None:
            X = self._read_svmlight(np.float64 if shaping else dtype, n_features, devices)
        else:
            X = self._read_table(roles)
        self._rows, n_rows = [X], sum(group.gather(X.shape[0]))
        with group.failing_together():
            n_margins = math.prod(self.targets.margin_shape)
            check_memory(max(_COPIES_OF_WEIGHTS / group.size, 1) * X.dtype.itemsize, X.shape[1], n_margins)
            if shaping and shaping != ["standardize"] and options.hash_bits is not None:
                raise ValueError(f"{choices.flag(shaping[-1])} needs to know the features, which --hash-bits mixes")
            layout = self.reading.get("table") if options.hash_bits is None else None
            self.settings = choices.settings_of(
                options, Features(X.shape[1], layout, int(not self.reading["zero_based"]))
            )
        self.figures: dict[str, Any] = {"rows": n_rows, "features": X.shape[1], "loss": self.targets.loss}
        classes = None if self.targets.classes is None else tuple(self.targets.classes)
        self.description = describe_data(n_rows, X.shape[1], sum(group.gather(int(X.nnz))), classes)

    def _read_table(self, roles: Roles) -> csr_array:
        options, self.is_float64 = self._options, True
        table = read_table(options.data, roles.targets)
        table.require(roles.targets)
        weights = row_weights(table, roles.weight)
        is_kept = None if weights is None or weights.all() or not weights.any() else weights > 0
        layout, targets = learn_layout(table, roles, is_kept), table_targets(table, roles, options.loss, weights)
        X = (encoder := Encoder(layout, options.hash_bits)).matrix(table)
        targets = targets.with_offsets(encoder.offsets(table))
        _check_labels(table, layout, targets, choices.loss_options_of(options))
        X, self.targets = X if is_kept is None else X[is_kept], targets.of_weighted_rows()
        self.reading: dict[str, Any] = {"table": layout, "zero_based": True, "hash_bits": options.hash_bits}
        if options.test is not None:
            (test := read_table(options.test, layout.names)).require(layout.targets)
            encoder = Encoder(layout, options.hash_bits)
            self._test = encoder.rows_to_score(test, are_words=are_words(self.targets.classes))
            encoder.warn_of_unseen(test.name)
        return X

    def _read_svmlight(self, dtype: type[np.floating], n_features: int | None, devices: int) -> csr_array:
        options, group = self._options, self._group
        self._read = functools.partial(
            load_partition, options.data, group, devices, n_features=n_features, hash_bits=options.hash_bits
        )
        can_read_again = all(group.gather(is_regular_file(options.data)))
        with warnings.catch_warnings(action="ignore", category=IdsWarning):  # `file_targets` says more.
            X, y, layout, self.row_cuts = self._read(dtype if can_read_again else np.float64)
        self._shape, self._piped = X.shape, None if can_read_again else X
        labels = LabelSummary.of(y, group)
        with group.failing_together():
            try:
                self.targets = file_targets(y, options.loss, labels, layout.labels)
            except ValueError as error:
                raise ValueError(f"{source_name(options.data)}: {error}") from None
        is_too_large = self._piped is not None and abs(X.data).max(initial=0) > np.finfo(np.float32).max
        self.is_float64 = (
            dtype is np.float64
            or has_labels_too_large_for_float32(options.tol, self.targets, group)
            or any(group.gather(bool(is_too_large)))
        )
        if self.is_float64 and X.dtype != np.float64:
            X = self._rows_in_float64()
        elif not self.is_float64 and self._piped is not None:
            X = csr_array((X.data.astype(np.float32), X.indices, X.indptr), X.shape)
        self._piped = None if self.is_float64 else self._piped
        self.reading = {"zero_based": layout.zero_based, "unit_rows": options.unit_rows, "hash_bits": layout.hash_bits}
        with group.failing_together():
            if options.unit_rows:
                scale_rows_to_unit_length(X)
            if group.is_root:
                self.uneven_features = notice_of_uneven_features(X, first_index=int(not layout.zero_based))
                if options.test is not None:
                    self._test = TableRows(*load_svmlight(options.test, layout=layout))
        return X

    def take_rows(self) -> csr_array:
        """Gives up the only reference, since JAX keeps a copy of its own."""
        return self._rows.pop()

    def exact_rows(self) -> csr_array:
        """In float64, for a fit that float32 has failed."""
        X = self._rows_in_float64()
        if self._options.unit_rows:
            scale_rows_to_unit_length(X)
        return X

    def _rows_in_float64(self) -> csr_array:
        if self._piped is not None:
            return self._piped
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # They have been given once.
            X = self._read(np.float64).X
        with self._group.failing_together():
            if X.shape != self._shape:
                raise ValueError(f"{self._options.data} changed while it was being trained on")
        return X

    def describe_model(self, fit: "Fit") -> str:
        return describe_model(self.targets.loss, fit.settings.as_json() | fit.settings.loss_options, self.reading)

    def save_and_test(self, fit: "Fit") -> tuple[dict[str, float], dict[str, str]]:
        """Its parts of the JSON object and of the table."""
        model = fit.model(self.targets, **self.reading)
        with writing(output := self._options.output):
            save_model(output, model)
        if self._test is None:
            return {}, {"Saved": output}
        X, y, weights, offsets = self._test
        scores = model.decision_function(X.astype(model.weights.dtype, copy=False), offsets)
        score = score_rows(model, scores, y, weights)
        return score, {"Test": describe_score(score, len(scores)), "Saved": output}


def _check_labels(table: Table, layout: TableLayout, targets: Targets, loss_options: dict[str, float]) -> None:
    """A label that the loss cannot take is named by its line, and not by its place in a vector."""
    if targets.classes is not None:
        return
    from jaxopt_online.fitting.choosing import build_loss

    loss = build_loss(targets.loss, **loss_options)
    for name, y in zip(layout.targets, targets.values.reshape(table.n_rows, -1).T, strict=True):
        try:
            loss.for_labels(np.where(targets.row_weights > 0, y, 1))
        except ValueError as error:
            need, row, value = re.fullmatch(r"y (.*), but y\[(\d+)\] is (.*)", str(error)).groups()  # type: ignore[union-attr]
            raise table.error(table.require([name])[0], int(row), f"a label {need}, not {value}") from None


def separator_for(path: str | None) -> str | None:
    """Between the cells of a file, if its name says that it is a table."""
    return {".csv": ",", ".tsv": "\t"}.get(os.path.splitext(path or "")[1].lower())


def _check_paths(options: Namespace) -> None:
    if options.data == options.test == "-":
        raise ValueError("standard input can be read only once; give --test a file")
    check_outputs([options.output, options.plot], inputs=[options.data, options.test])
    if options.plot is not None:
        check_can_plot(options.plot)


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """Refuses an output that cannot be written, or that would replace an input or another output."""
    paths = [path for path in outputs if path is not None]
    for path in paths:
        if path == "-":
            raise ValueError("cannot write this to standard output; give the name of a file")
        check_writable(path, inputs=[source for source in inputs if source and source != "-"])
        if "-" in inputs and _is_standard_input(path):
            raise ValueError(f"cannot write {path}: it is also standard input, which would be lost")
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError(f"cannot write two things to {paths[-1]}; give each a name of its own")


def check_checkpoint(path: str, outputs: Sequence[str | None]) -> None:
    """What can be told before the data is read. The rest is checked when the checkpoint is opened."""
    if find_spec("orbax") is None:
        raise ValueError("--checkpoint needs Orbax; install it with: pip install orbax-checkpoint")
    if path == "-":
        raise ValueError("cannot write a checkpoint to standard output; give the name of a folder")
    if not path or "://" in path:  # Opening it names the cause better.
        return
    folder = os.path.realpath(path)
    for output in filter(None, outputs):
        if os.path.realpath(output) in (folder, os.path.join(folder, "checkpoint.json")):
            raise ValueError(f"cannot write two things to {output}; give each a name of its own")
    if not os.path.exists(folder):
        check_writable(path.rstrip(os.sep))
    elif not os.path.isdir(folder):
        raise ValueError(f"{path} exists and is not a checkpoint. It was left as it is; give a new path")


def _is_standard_input(path: str) -> bool:
    with suppress(OSError):  # there is no such file yet, or standard input is not a file
        return os.path.isfile(path) and os.path.samestat(os.stat(path), os.fstat(sys.stdin.fileno()))
    return False
