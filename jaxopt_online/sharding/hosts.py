"""Arrays that pass between the hosts while a problem is laid out. They travel by the devices' own collectives."""

import jax
import numpy as np
from jax import lax

from jaxopt_online.core.processes import ProcessGroup
from jaxopt_online.sharding.grid import WHOLE, Grid


def process_group_of(grid: Grid) -> ProcessGroup:
    processes = {device.process_index for device in grid.mesh.devices}
    if processes == {jax.process_index()}:
        return ProcessGroup()
    if len(processes) != jax.process_count():
        raise ValueError(
            f"mesh must hold devices of this process alone, or of all {jax.process_count()}, "
            f"but has those of processes {sorted(processes)}"
        )
    return ProcessGroup(jax.process_index(), jax.process_count())


def total(grid: Grid, counts: np.ndarray) -> np.ndarray:
    """The sum of every process's `counts`."""
    first, *others = grid.own_positions
    if len(others) + 1 == grid.size:
        return counts
    pieces = {first: counts} | {position: np.zeros_like(counts) for position in others}
    with jax.set_mesh(grid.mesh):
        return np.asarray(jax.jit(grid.on_each_device(grid.total, grid.split, WHOLE))(grid.joined(pieces, grid.split)))


def exchange(grid: Grid, parcels: dict[int, list[np.ndarray]]) -> dict[int, list[np.ndarray]]:
    """From `parcels[sender][receiver]` to `parcels[receiver][sender]`, for this process's positions."""
    if len(parcels) == grid.size:
        return {receiver: [parcels[sender][receiver] for sender in range(grid.size)] for receiver in parcels}
    own_lengths = [(sender, list(map(len, sent))) for sender, sent in parcels.items()]
    lengths = dict(pair for pairs in process_group_of(grid).gather(own_lengths) for pair in pairs)
    longest = max(1, *map(max, lengths.values()))
    padded = {
        sender: np.stack([np.pad(parcel, (0, longest - len(parcel))) for parcel in sent])
        for sender, sent in parcels.items()
    }
    swap = grid.on_each_device(lambda stack: lax.all_to_all(stack, grid.axis, 0, 0), grid.split, grid.split)
    with jax.set_mesh(grid.mesh):
        swapped = jax.jit(swap)(grid.joined(padded, grid.split))
    stacks = {shard.device: shard.data for shard in swapped.addressable_shards}
    return {
        receiver: [
            parcel[: lengths[sender][receiver]]
            for sender, parcel in enumerate(np.asarray(stacks[grid.mesh.devices[receiver]]))
        ]
        for receiver in parcels
    }
