"""The rows of one device, while they are still on the host."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxopt_online.problems import LinearProblem
from jaxopt_online.sharding import hosts
from jaxopt_online.sharding.grid import Grid
from jaxopt_online.sparse import SparseRows

NO_ROW = np.iinfo(np.int32).max


class Piece(NamedTuple):
    X: csr_array
    y: np.ndarray
    sample_weight: np.ndarray
    numbers: np.ndarray
    """Of the rows, as the user counts them."""

    @classmethod
    def of(cls, problem: LinearProblem) -> Self:
        """All rows. Sparse ones are not copied."""
        if isinstance(problem.X, SparseRows):
            csr = problem.X.csr
            starts, columns = (np.asarray(indices).view(np.int32) for indices in (csr.starts, csr.columns))
            X = csr_array((np.asarray(csr.values)[: starts[-1]], columns[: starts[-1]], starts), csr.shape)
        else:
            X = csr_array(np.asarray(problem.X.matrix))
        y = np.asarray(problem.y)
        weights = np.ones_like(y) if problem.sample_weight is None else np.asarray(problem.sample_weight)
        return cls(X, y, weights, np.arange(len(y), dtype=np.int32))

    def take(self, rows: np.ndarray) -> "Piece":
        return Piece(self.X[rows], self.y[rows], self.sample_weight[rows], self.numbers[rows])

    def with_ones(self) -> "Piece":
        ones = csr_array(np.ones((len(self.y), 1), self.X.dtype))
        return self._replace(X=scipy.sparse.hstack([self.X, ones], format="csr"))

    def with_columns_at(self, places: np.ndarray, width: int) -> "Piece":
        """It takes over this piece's values."""
        X = csr_array((self.X.data, places[self.X.indices], self.X.indptr), (len(self.y), width))
        X.sort_indices()
        return self._replace(X=X)

    def padded(self, height: int, label: float) -> "Piece":
        """The first and the last row are padding too, for a sampler to give the draws that fall on other devices."""
        margins = (1, height - len(self.y) - 1)
        X = csr_array((self.X.data, self.X.indices, np.pad(self.X.indptr, margins, "edge")), (height, self.X.shape[1]))
        y, numbers = (
            np.pad(self.y, margins, constant_values=label),
            np.pad(self.numbers, margins, constant_values=NO_ROW),
        )
        return Piece(X, y, np.pad(self.sample_weight, margins), numbers)

    def segment_starts(self, blocks: int) -> np.ndarray:
        """Where each row's share of each of so many equal blocks of columns begins."""
        if blocks == 1:
            return self.X.indptr.astype(np.uint32)
        height, width = self.X.shape
        segments = np.repeat(np.arange(height) * blocks, np.diff(self.X.indptr))
        segments += self.X.indices // (width // blocks)
        return np.pad(np.bincount(segments, minlength=height * blocks).cumsum(), (1, 0)).astype(np.uint32)


def by_columns(grid: Grid, pieces: dict[int, Piece], width: int) -> dict[int, Piece]:
    """From some rows of all columns, to all rows of one part of the columns."""

    def parcels(piece: Piece, part: int) -> tuple[np.ndarray, ...]:
        block = piece.X[:, part * width : (part + 1) * width]
        return block.data, block.indices.astype(np.int32), np.diff(block.indptr).astype(np.int32), *piece[1:]

    def assembled(values: np.ndarray, columns: np.ndarray, lengths: np.ndarray, *by_row: np.ndarray) -> Piece:
        return Piece(csr_array((values, columns, np.pad(lengths.cumsum(), (1, 0))), (len(lengths), width)), *by_row)

    sent = {sender: [parcels(piece, part) for part in range(grid.size)] for sender, piece in pieces.items()}
    kinds = range(len(next(iter(sent.values()))[0]))
    received = [
        hosts.exchange(grid, {sender: [each[kind] for each in sent[sender]] for sender in sent}) for kind in kinds
    ]
    return {position: assembled(*(np.concatenate(kind[position]) for kind in received)) for position in pieces}
