"""The rules of `label_column` for a stream, whose rows are gone before its last label is known."""

from collections.abc import Collection, Iterable, Iterator
from typing import TypeVar

import numpy as np

from jaxopt_online.io import limits
from jaxopt_online.io.blocks import Block
from jaxopt_online.io.label_column import LabelCensus
from jaxopt_online.io.labels import spell

Tag = TypeVar("Tag")

_MOST_HELD_BYTES = 2**24
"""A first row that looks like a title waits for this much text, in which its label may occur again."""


class StreamLabels:
    def __init__(self, known: Collection[str]) -> None:
        self.known = tuple(known)
        self._spellings: dict[float, str] = {}
        self._earlier: LabelCensus | None = None

    def name_of(self, label: float | str) -> str:
        """As the stream first spelt it."""
        return str(label) if isinstance(label, str) else self._spellings.get(float(label)) or spell(label)

    def column(self, block: Block) -> np.ndarray:
        return np.array([word.decode() for word in block.words]) if block.words else block.labels

    def vetted(self, blocks: Iterable[tuple[Block, Tag]], *, is_whole: bool) -> Iterator[tuple[Block, Tag]]:
        """Of one file, or of its rest. A row that may be a title or a footer is held back until that is settled."""
        census, held, is_past_title = None, [], not is_whole
        for block, tag in blocks:
            census = census or LabelCensus(block.lines.name, most_words=limits.MAX_NUMBER_NAMES)
            census.extend(block)
            census.check_is_like(self._earlier or census)
            self._earlier = self._earlier or census
            if census.spellings and len(self._spellings) <= limits.MAX_NUMBER_NAMES:
                self._spellings = census.spellings | self._spellings
            held.append((block, tag))
            if not is_past_title and census.may_have_title(self.known):
                if sum(len(each.lines.text) for each, _ in held) < _MOST_HELD_BYTES:
                    continue
                census.check_first(self.known, rows_after=1)
            is_past_title = True
            ready = len(held) - census.may_have_footer(self.known)
            yield from held[:ready]
            del held[:ready]
        if census is not None:
            if is_whole:
                census.check_first(self.known, rows_after=0)
            census.check_last(self.known)
            if len(self.known) <= limits.MAX_NUMBER_NAMES:
                self.known = tuple({*self.known, *(census.names or ())})
        yield from held
