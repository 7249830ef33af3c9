"""The devices, and which axes of the data are split over them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxopt_online.core import checks

Travelling = TypeVar("Travelling")
Staying = TypeVar("Staying")

LAYOUTS = ("blocks", "rows", "columns")

WHOLE = PartitionSpec()
"""Of an array that every device holds in full."""


@dataclasses.dataclass(frozen=True)
class Grid:
    mesh: Mesh
    """Its axis is automatic, so that code which was written for one device needs no annotations."""
    by: str

    @classmethod
    def of(cls, mesh: Any, by: str) -> Self:
        if not isinstance(mesh, Mesh):
            raise ValueError(f'mesh must be like jax.make_mesh((2,), ("devices",)), not {type(mesh).__name__}')
        if len(mesh.axis_names) != 1:
            raise ValueError(f"mesh must have one axis, but has {dict(mesh.shape)}")
        checks.one_of("by", by, LAYOUTS)
        return cls(Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,)), by)

    @property
    def size(self) -> int:
        return int(self.mesh.size)

    @property
    def axis(self) -> Any:
        return self.mesh.axis_names[0]

    @property
    def row_parts(self) -> int:
        return 1 if self.by == "columns" else self.size

    @property
    def column_parts(self) -> int:
        return 1 if self.by == "rows" else self.size

    @property
    def blocks_per_device(self) -> int:
        return self.size if self.by == "blocks" else 1

    @property
    def split(self) -> PartitionSpec:
        """Of an array that has a piece on each device."""
        return PartitionSpec(self.axis)

    @property
    def rows(self) -> PartitionSpec:
        """Of an array with an entry for each row."""
        return WHOLE if self.by == "columns" else self.split

    @property
    def columns(self) -> PartitionSpec:
        return WHOLE if self.by == "rows" else self.split

    @property
    def own_positions(self) -> list[int]:
        """Of this process's devices, on the ring."""
        return [place for place, device in enumerate(self.mesh.devices) if device.process_index == jax.process_index()]

    def put(self, array: Any, spec: PartitionSpec) -> jax.Array:
        """Of a NumPy array, each process reads only what its own devices need."""
        sharding = NamedSharding(self.mesh, spec)
        if checks.is_traced(array):
            return lax.with_sharding_constraint(array, sharding)
        if isinstance(array, jax.Array):
            return jax.device_put(array, sharding)
        array = np.asarray(array)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def joined(self, pieces: dict[int, np.ndarray], spec: PartitionSpec) -> jax.Array:
        """One array, from the piece that each of `own_positions` holds."""
        length, *rest = next(iter(pieces.values())).shape
        shape = (length if spec == WHOLE else length * self.size, *rest)
        arrays = [jax.device_put(piece, self.mesh.devices[position]) for position, piece in pieces.items()]
        return jax.make_array_from_single_device_arrays(shape, NamedSharding(self.mesh, spec), arrays)

    def on_each_device(self, function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Callable[..., Any]:
        # The sparse kernels start their loops from constants, which the check would have them mark one by one.
        return jax.shard_map(function, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)

    # For use within `on_each_device`.

    def position(self) -> jax.Array:
        return lax.axis_index(self.axis).astype(jnp.uint32)

    def total(self, tree: Any) -> Any:
        return lax.psum(tree, self.axis)

    def circulate(
        self,
        visit: Callable[[jax.Array, Travelling, Staying], tuple[Travelling, Staying]],
        travelling: Travelling,
        staying: Staying,
    ) -> tuple[Travelling, Staying]:
        """Take each device's `travelling` once round the ring, with a `visit(block, travelling, staying)` at each stop.

        In round `r`, device `q` holds what belongs to block `(q + r) mod p`.
        """
        if self.size == 1:
            return visit(self.position(), travelling, staying)
        to_previous = [(position, (position - 1) % self.size) for position in range(self.size)]

        def stop(both: tuple[Travelling, Staying], round_: jax.Array) -> tuple[tuple[Travelling, Staying], None]:
            travelling, staying = visit((self.position() + round_) % self.size, *both)
            return (lax.ppermute(travelling, self.axis, to_previous), staying), None

        return lax.scan(stop, (travelling, staying), jnp.arange(self.size, dtype=jnp.uint32))[0]
