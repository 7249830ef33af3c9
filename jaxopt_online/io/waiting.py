"""Wait for a pipe or for another thread, in ways that can be given up."""

import atexit
import io
import os
import select
import threading
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from queue import Empty, Full, Queue
from typing import Any, TypeVar

Item = TypeVar("Item")
IsCancelled = Callable[[], bool]

_POLL_SECONDS = 0.05
_PAUSE_SECONDS = 0.01
_JOIN_SECONDS = 2
"""A thread in a read that cannot be given up is left behind after this long."""
_END = object()


class CancelledError(Exception):
    """Nobody wants what was waited for."""


def never() -> bool:
    return False


class Pipe:
    """Hands over what has arrived, where a plain `read` would wait for more, and hold the file's lock meanwhile."""

    def __init__(self, file: Any, is_cancelled: IsCancelled) -> None:
        self._file, self._is_cancelled = file, is_cancelled

    @staticmethod
    def fits(file: Any) -> bool:
        with suppress(OSError, ValueError):  # it has no descriptor, or one that is beyond `select`
            if os.name == "posix" and type(file) is io.BufferedReader and not file.seekable():
                select.select([file], [], [], 0)
                return os.get_blocking(file.fileno())
        return False

    def read(self, size: int) -> bytes:
        while not self._has_data(_POLL_SECONDS):
            if self._is_cancelled():
                raise CancelledError
        return self._file.read1(size)

    def is_paused(self) -> bool:
        return not self._has_data(_PAUSE_SECONDS)

    def _has_data(self, seconds: float) -> bool:
        return bool(select.select([self._file], [], [], seconds)[0])


def ahead(
    produce: Callable[[IsCancelled], Generator[Item, None, None]], depth: int, is_cancelled: IsCancelled
) -> Generator[Item, None, None]:
    """The items of `produce`, which runs in a thread of its own, up to `depth` items ahead. Its errors come in turn."""
    queue: Queue[Any] = Queue(depth)
    is_closed = threading.Event()

    def put(item: object) -> None:
        while not is_closed.is_set():
            with suppress(Full):
                return queue.put(item, timeout=_POLL_SECONDS)
        raise CancelledError

    def work() -> None:
        with suppress(CancelledError):
            try:
                with closing(produce(is_closed.is_set)) as items:
                    for item in items:
                        put(item)
                put(_END)
            except BaseException as error:
                put(error)

    def stop() -> None:
        is_closed.set()
        if thread is not threading.current_thread():  # The garbage collector may close this from any thread.
            thread.join(_JOIN_SECONDS)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    atexit.register(stop)  # An unfinished generator is closed too late, when modules are already gone.
    try:
        while not is_cancelled():
            try:
                item = queue.get(timeout=_POLL_SECONDS)
            except Empty:
                continue
            if item is _END:
                return
            if isinstance(item, BaseException):
                raise item
            yield item
        raise CancelledError
    finally:
        if not is_closed.is_set():
            atexit.unregister(stop)
            stop()
