"""A model's scores on files, a chunk at a time. The files are read as its training data was."""

from collections.abc import Generator, Sequence
from contextlib import closing

import numpy as np

from jaxopt_online.cli.scoring import Score
from jaxopt_online.io import Model, stream_svmlight
from jaxopt_online.io.labels import are_words
from jaxopt_online.io.model import class_names
from jaxopt_online.io.source import checked_sources, source_name
from jaxopt_online.io.tables.encoding import Encoder, TableRows
from jaxopt_online.io.tables.files import read_blocks

_SCORES_AT_ONCE = 2**18


class Application:
    """Attributes: `score`, of the rows so far; and `n_ignored`, their entries that the model has no weight for."""

    def __init__(self, model: Model, sources: Sequence[str], *, needs_targets: bool = False) -> None:
        self._needs_targets = needs_targets
        self._model, self._sources = model, checked_sources(sources)
        self.score, self.n_ignored = Score(model), 0

    def scores(self) -> Generator[np.ndarray, None, None]:
        """Of few enough rows at a time for a model of many classes."""
        model, at_once = self._model, max(_SCORES_AT_ONCE // self._model.intercept.size, 1)
        with closing(self._svmlight_rows() if model.table is None else self._table_rows()) as chunks:
            for chunk in chunks:
                for first in range(0, n_rows := chunk.X.shape[0], at_once):
                    part = (
                        each if each is None or n_rows <= at_once else each[first : first + at_once] for each in chunk
                    )
                    X, y, weights, offsets = part
                    try:
                        scores = model.decision_function(X, offsets)
                    except ValueError as error:
                        raise ValueError(f"in the rows from row {self.score.rows + 1:,} on, {error}") from None
                    self.score.add(scores, y, weights)
                    yield scores

    def _svmlight_rows(self) -> Generator[TableRows, None, None]:
        """As soon as they arrive."""
        dtype = np.result_type(self._model.weights.dtype, np.float32)
        with closing(stream_svmlight(self._sources, layout=self._model.layout, dtype=dtype, chunk_rows=None)) as stream:
            yield from (TableRows(X, y) for X, y in stream)
        self.n_ignored = stream.layout.n_ignored

    def _table_rows(self) -> Generator[TableRows, None, None]:
        layout, names = self._model.table, class_names(self._model)
        assert layout is not None
        for source in self._sources:
            encoder = Encoder(layout, self._model.hash_bits)
            with closing(read_blocks(source, layout.names)) as blocks:
                for block in blocks:
                    block.require(layout.targets if self._needs_targets else ())
                    yield encoder.rows_to_score(block, are_words=are_words(names))
            encoder.warn_of_unseen(source_name(source))
            self.n_ignored += encoder.unseen.total()
