"""Parse the texts of a stream on several threads, with the results, warnings and refusals of one."""

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import numpy as np

from jaxopt_online.io.blocks import Block, QuickScan, parse_blocks
from jaxopt_online.io.numerals import Tokens
from jaxopt_online.io.source import Lines
from jaxopt_online.io.texts import Mark, Text
from jaxopt_online.io.waiting import IsCancelled, ahead

AHEAD = 3
_THREADS = 2
"""Together they are faster than any solver."""
_SHARED_BYTES = range(2**16, 3 * 2**20)
"""A shorter text is not worth handing over, and several longer ones at once would take too much memory."""
_WORTH_COMPILING = 2**24
"""The bytes from which on the compiled scanner saves more time than its compiling takes."""

_Outcome = tuple[list[Block], dict[str, str]]


class Job(NamedTuple):
    lines: Lines
    end: Mark
    outcome: Future[_Outcome] | None
    """If it is under way, as a text that follows some rows of its file."""


class Parser:
    """The first thing of each kind worth a warning goes in `notices`."""

    def __init__(self, dtype: np.dtype, hash_bits: int | None, expected_bytes: int, notices: dict[str, str]) -> None:
        self._dtype, self._hash_bits, self._notices = dtype, hash_bits, notices
        self._scanner = _LateScanner(hash_bits, expected_bytes)

    def jobs(
        self, read: Callable[[IsCancelled], Generator[Text, None, None]], is_cancelled: IsCancelled
    ) -> Generator[Job, None, None]:
        def start(is_closed: IsCancelled) -> Generator[Job, None, None]:
            with closing(read(is_closed)) as texts:
                for lines, end in texts:
                    is_shared = len(lines.text) in _SHARED_BYTES and lines.first_line > 1
                    yield Job(lines, end, workers.submit(self._parse, lines, False) if is_shared else None)

        with ThreadPoolExecutor(_THREADS) as workers:
            yield from ahead(start, AHEAD, is_cancelled)

    def blocks(self, jobs: Iterable[Job], *, at_start: bool) -> Iterator[tuple[Block, Mark]]:
        """Of one file."""
        for lines, end, outcome in jobs:
            blocks, notices = self._parse(lines, at_start) if at_start or outcome is None else outcome.result()
            for kind, notice in notices.items():
                self._notices.setdefault(kind, notice)
            for block in blocks:
                at_start = False
                yield block, end

    def _parse(self, lines: Lines, at_start: bool) -> _Outcome:
        notices: dict[str, str] = {}
        blocks = parse_blocks(
            [lines], self._dtype, notices, at_start=at_start, hash_bits=self._hash_bits, quick=self._scanner
        )
        return list(blocks), notices


class _LateScanner:
    """Gives up on every text until the compiled scanner is worth having, and is ready. It never brings in JAX."""

    def __init__(self, hash_bits: int | None, expected_bytes: int) -> None:
        self._hash_bits, self._bytes = hash_bits, expected_bytes
        self._lock = threading.Lock()
        self._compiled: Future[None] | None = None
        self._idle: list[QuickScan] = []

    def __call__(self, text: bytes) -> Tokens | None:
        with self._lock:
            self._bytes += len(text)
            if self._compiled is None and self._bytes >= _WORTH_COMPILING and sys.modules.get("jax"):
                worker = ThreadPoolExecutor(1)
                self._compiled = worker.submit(self._compile)
                worker.shutdown(wait=False)
            if not self._idle:  # For good, where JAX was told to leave out the CPU.
                return None
            scanner = self._idle.pop()
        try:
            return scanner(text)
        finally:
            self._idle.append(scanner)

    def _compile(self) -> None:
        from jaxopt_online.io.compiled import CompiledScanner

        scanners = [CompiledScanner(self._hash_bits) for _ in range(_THREADS)]
        scanners[0](b"\n")
        self._idle += scanners
