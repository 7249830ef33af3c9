"""From a `LinearProblem` on the host to a `ShardedProblem` on the devices."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxopt_online.core import checks
from jaxopt_online.core.checksums import checksums
from jaxopt_online.penalties import Zero
from jaxopt_online.problems import LinearProblem
from jaxopt_online.sharding import balance, hosts
from jaxopt_online.sharding.agreement import agree
from jaxopt_online.sharding.grid import Grid
from jaxopt_online.sharding.matrix import SplitMatrix
from jaxopt_online.sharding.pieces import Piece, by_columns
from jaxopt_online.sharding.problem import ShardedProblem, check_can_split
from jaxopt_online.sharding.split_problem import SplitProblem
from jaxopt_online.sparse.convert import padded_length
from jaxopt_online.sparse.interface import CSR


def shard(problem: LinearProblem, mesh: Mesh, by: str = "blocks", *, row_cuts: Any = None) -> ShardedProblem:
    """Lay a problem out on the `p` devices of a mesh, with about as many non-zeros on each.

    Args:
        problem: Of any shape. Dense rows are stored as sparse ones.
        mesh: With one axis, explicit or automatic.
        by: "blocks" splits the rows and the weights, for `DSO`, `PSGD` and `BMRM`. "rows" gives each device all the
            weights, and "columns" all the rows; `DASVRDA` takes either.
        row_cuts: By default, rows are dealt out like cards. These `p - 1` row numbers cut them into runs instead,
            which repeats what `shard_local` does in `p` processes with a device each.

    >>> import jax, numpy as np
    >>> import jaxopt_online as jo
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> problem = jo.LinearProblem(X, np.sign(X[:, 2]), jo.losses.Logistic(), jo.penalties.L1(0.1))
    >>> mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    >>> print(jo.solve(jo.shard(problem, mesh, by="columns")).params.weights != 0)
    [False False  True False]
    """
    grid = Grid.of(mesh, by)
    group = hosts.process_group_of(grid)
    with group.failing_together():
        rows = _rows_of(problem, grid)
        part_of = _row_parts(rows, grid, grid.size) if row_cuts is None else _runs(row_cuts, len(rows.y), grid.size)
    if group.size > 1:
        arrays = {"values": rows.X.data, "columns": rows.X.indices, "y": rows.y, "parts": part_of}
        first, *others = group.gather(checksums(arrays | {"sample_weight": rows.sample_weight}))
        if any(other != first for other in others):
            raise ValueError("shard needs the same rows in every process; if each has its own, use shard_local")
    return _laid_out(problem, grid, rows, {place: np.flatnonzero(part_of == place) for place in grid.own_positions})


def shard_local(problem: LinearProblem, mesh: Mesh, by: str = "blocks") -> ShardedProblem:
    """`shard`, for the rows of all processes together. Each calls it with a problem that holds its own rows.

    They must agree on all else, and on the number of features: if not, each raises the same `ValueError`.
    """
    grid = Grid.of(mesh, by)
    group = hosts.process_group_of(grid)
    with group.failing_together():
        rows = _rows_of(problem, grid)
    rows = rows._replace(numbers=rows.numbers + sum(group.gather(len(rows.y))[: group.rank]))
    part_of = _row_parts(rows, grid, len(grid.own_positions))
    chosen = {place: np.flatnonzero(part_of == part) for part, place in enumerate(grid.own_positions)}
    return _laid_out(problem, grid, rows, chosen)


def _rows_of(problem: Any, grid: Grid) -> Piece:
    if not isinstance(problem, LinearProblem):
        raise ValueError(f"problem must be a LinearProblem, not {type(problem).__name__}")
    if checks.is_traced(problem):
        raise ValueError("a layout depends on the data's values: shard outside jit, and pass the result in")
    check_can_split(problem.penalty, grid)
    return Piece.of(problem)


def _row_parts(rows: Piece, grid: Grid, parts: int) -> np.ndarray:
    if grid.by == "columns":  # Every device gets them all in the end, and in this way they keep their order.
        return np.arange(len(rows.y)) * parts // len(rows.y)
    return balance.deal(np.diff(rows.X.indptr), parts)


def _runs(row_cuts: Any, n_rows: int, parts: int) -> np.ndarray:
    cuts = np.asarray(row_cuts)
    is_whole = cuts.shape == (parts - 1,) and (cuts.dtype.kind in "iu" or not cuts.size)
    if not is_whole or (np.diff(cuts.astype(np.int64), prepend=0, append=n_rows) < 0).any():
        raise ValueError(f"row_cuts must be {parts - 1} rising row numbers from 0 to {n_rows}, not {row_cuts!r}")
    return cuts.searchsorted(np.arange(n_rows), side="right")


def _laid_out(problem: LinearProblem, grid: Grid, rows: Piece, chosen: dict[int, np.ndarray]) -> ShardedProblem:
    """`chosen` has the rows for each of this process's positions."""
    group, n_features = hosts.process_group_of(grid), problem.X.shape[1]
    loss, label = agree(group, grid, problem, rows)
    n_rows = sum(group.gather(sum(map(len, chosen.values()))))
    pieces = {position: rows.take(numbers) for position, numbers in chosen.items()}
    has_ones = problem.fit_intercept and grid.by == "blocks"
    if has_ones:
        pieces = {position: piece.with_ones() for position, piece in pieces.items()}

    places, width = _column_places(grid, pieces)
    pieces = {position: piece.with_columns_at(places, width * grid.column_parts) for position, piece in pieces.items()}
    if grid.by == "columns":
        pieces = by_columns(grid, pieces, width)
    else:
        height = 2 + max(group.gather(max(map(len, chosen.values()))))
        pieces = {position: piece.padded(height, label) for position, piece in pieces.items()}

    X = SplitMatrix(_stored(grid, pieces, width), grid, int(places[-1]) if has_ones else None)
    y, sample_weight, numbers = (
        grid.joined({position: getattr(piece, name) for position, piece in pieces.items()}, grid.rows)
        for name in ("y", "sample_weight", "numbers")
    )
    features = np.full(X.shape[1], n_features, np.int32)
    features[places[:n_features]] = np.arange(n_features, dtype=np.int32)
    data = SplitProblem(X, y, loss, Zero(), sample_weight=sample_weight, fit_intercept=problem.fit_intercept)
    return ShardedProblem(problem.penalty, data, numbers, grid.put(features, grid.columns), (n_rows, n_features))


def _column_places(grid: Grid, pieces: dict[int, Piece]) -> tuple[np.ndarray, int]:
    counts = np.zeros(next(iter(pieces.values())).X.shape[1], np.int32)
    if grid.column_parts > 1:
        for piece in pieces.values():
            np.add.at(counts, piece.X.indices, np.int32(1))
        counts = hosts.total(grid, counts)
    return balance.slots(balance.deal(counts, grid.column_parts), grid.column_parts)


def _stored(grid: Grid, pieces: dict[int, Piece], width: int) -> CSR:
    most = max(hosts.process_group_of(grid).gather(max(int(piece.X.nnz) for piece in pieces.values())))
    if most >= 2**31:
        raise ValueError(f"a device can hold fewer than 2**31 non-zeros, not {most:,}: use more devices")
    length = padded_length(most)

    def entries(piece: Piece, values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, length - piece.X.nnz))

    def joined(make: Any) -> jax.Array:
        return grid.joined({position: make(piece) for position, piece in pieces.items()}, grid.split)

    return CSR(
        joined(lambda piece: piece.segment_starts(grid.blocks_per_device)),
        joined(lambda piece: entries(piece, (piece.X.indices % width).astype(np.uint32))),
        joined(lambda piece: entries(piece, piece.X.data)),
        width,
    )
