"""Share rows or columns out, so that every part has about as many of them, and about as many non-zeros."""

import heapq

import numpy as np

_HEAVY = 32
"""For each part, this many of the largest items are placed one by one. On text, they hold most of the non-zeros."""


def deal(sizes: np.ndarray, parts: int) -> np.ndarray:
    """The part of every item. Neighbours are parted, so rows that are sorted by label end up mixed."""
    part_of = np.zeros(len(sizes), np.int32)
    if parts == 1:
        return part_of
    heavy, light = np.split(np.argsort(-sizes, kind="stable"), [_HEAVY * parts])
    there_and_back = np.concatenate([np.arange(parts), np.arange(parts)[::-1]]).astype(np.int32)
    part_of[light] = np.tile(there_and_back, len(light) // (2 * parts) + 1)[: len(light)]

    loads = sorted(zip(np.bincount(part_of[light], sizes[light], parts), range(parts), strict=True))
    for item in heavy:
        load, part = loads[0]
        part_of[item] = part
        heapq.heapreplace(loads, (load + sizes[item] + 1, part))  # An empty item still takes a place.
    return part_of


def slots(part_of: np.ndarray, parts: int) -> tuple[np.ndarray, int]:
    """The place of every item, and the length of a part, when parts are padded alike and keep their items' order."""
    length = int(np.bincount(part_of).max())
    places = np.empty(len(part_of), np.int32)
    for part in range(parts):
        members = np.flatnonzero(part_of == part)
        places[members] = part * length + np.arange(len(members))
    return places, length
