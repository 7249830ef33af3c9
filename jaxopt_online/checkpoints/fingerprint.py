"""What a run was asked to do, in few enough words to store and to compare."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online import stored_names
from jaxopt_online.core.checksums import as_numbers, checksums
from jaxopt_online.online import Scheduled

Fingerprint = dict[str, str]
"""From a place, such as `problem.penalty.strength`, to a description of what is there."""

_PLAIN = (bool, int, float, str, type(None))
_DEEPEST = 16
"""A function may hold itself."""
_PROBED_COUNTS = (0, *(10**power for power in range(10)))


def fingerprint(**parts: Any) -> Fingerprint:
    """Settings are spelt out, and arrays give their type and a checksum."""
    found = dict(entry for name, part in parts.items() for entry in _entries(name, part, _DEEPEST))
    sums = checksums({place: entry for place, entry in found.items() if not isinstance(entry, str)})
    return {place: f"{entry.dtype} #{sums[place]}" if place in sums else entry for place, entry in found.items()}


def first_difference(saved: Fingerprint, wanted: Fingerprint) -> str | None:
    """In words. A setting that only `wanted` has came with a later release, and makes no difference."""
    place = next((place for place in saved if saved[place] != wanted.get(place)), None)
    if place is None:
        return None
    then, now = saved[place], wanted.get(place, "absent")
    if " #" not in then or " #" not in now:
        return f"{place} was {then.partition(' #')[0]}, and is now {now.partition(' #')[0]}"
    then, now = then.partition(" #")[0], now.partition(" #")[0]
    if place == "key":
        return "key holds other values, as it does with another seed"
    kind = "other data" if place.startswith("problem.") and ".penalty." not in place else "other values"
    return f"{place} holds {kind}" if then == now else f"{place} was in {then}, and is now in {now}"


def _entries(place: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        array = as_numbers(node)
        yield place, array if array.ndim else repr(array.item())
    elif isinstance(node, _PLAIN):
        yield place, repr(node)
    else:
        yield place, _kind(node)
        for step, child in _children(node) if depth else ():
            yield from _entries(place + step, child, depth - 1)
        if isinstance(node, Scheduled):  # The numbers that it uses may be in its code, or be globals.
            for count in _PROBED_COUNTS:
                yield f"{place}({count})", f"{float(node.schedule(jnp.int32(count))):.5g}"


def _kind(node: Any) -> str:
    if type(node) in (tuple, list, dict):
        return f"{len(node)} items"
    return (
        str(node) if isinstance(node, np.dtype) else getattr(node, "__name__", stored_names.short_name_of(type(node)))
    )


def _children(node: Any) -> list[tuple[str, Any]]:
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return [(f".{stored}", getattr(node, field)) for field, stored in stored_names.fields_of(type(node)).items()]
    if isinstance(node, functools.partial):
        return [(".func", node.func), (".args", node.args), (".keywords", node.keywords)]
    if inspect.isfunction(node):
        return [(f".{name}", value) for name, value in _closed_over(node).items()]
    if isinstance(node, Mapping):
        return [(f"[{key!r}]", value) for key, value in node.items()]
    branches = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    return [(jax.tree_util.keystr(path), child) for path, child in branches if path]


def _closed_over(function: Any) -> dict[str, Any]:
    """The numbers and functions inside a function, such as the rate of an optax schedule."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is empty
            values[name] = cell.cell_contents
    return {name: value for name, value in values.items() if isinstance(value, _PLAIN) or inspect.isfunction(value)}
