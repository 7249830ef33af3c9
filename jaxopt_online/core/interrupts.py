"""Put off Ctrl-C and SIGTERM until a run has reached a place where it can save. It needs no JAX."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from signal import Signals

_ECHO_SECONDS = 0.5
"""`timeout` sends its SIGTERM twice, to the process and then to its group. That is one request."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the run. The message, if there is one, says what was saved."""

    def __init__(self, signal: int, message: str = "") -> None:
        super().__init__(signal, message)
        self.signal, self.message = Signals(signal), message

    @property
    def exit_code(self) -> int:
        """As a shell reports a process that the signal killed."""
        return 128 + self.signal

    def __str__(self) -> str:
        return f"stopped by {self.signal.name}" + (self.message and f"; {self.message}")


class PendingSignal:
    """The signal that waits to be acted on, if any. It is also the handler."""

    def __init__(self) -> None:
        self.signal: Signals | None = None
        self._heard_at = 0.0

    @property
    def is_pending(self) -> bool:
        return self.signal is not None

    def raise_if_pending(self, message: str = "") -> None:
        if self.signal is not None:
            raise Interrupted(self.signal, message)

    def __call__(self, number: int, frame: object) -> None:
        if self.signal is None:
            self.signal, self._heard_at = Signals(number), time.monotonic()
        elif not (number == self.signal == Signals.SIGTERM and time.monotonic() < self._heard_at + _ECHO_SECONDS):
            raise Interrupted(number)


@contextmanager
def deferring_signals() -> Iterator[PendingSignal]:
    """Within the block a first SIGINT or SIGTERM is only noted, and a second raises `Interrupted` at once.

    One that is still pending when the block ends is raised then. A block within another shares its `PendingSignal`.
    Off the main thread, where Python hears no signals, nothing is ever pending.
    """
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (Signals.SIGINT, Signals.SIGTERM) if is_main}
    deferral = next((handler for handler in before.values() if isinstance(handler, PendingSignal)), PendingSignal())
    with ExitStack() as stack:
        for number, handler in before.items():
            if handler not in (signal.SIG_IGN, None):  # None is a handler from C, which could not be put back.
                stack.callback(signal.signal, number, handler)
                signal.signal(number, deferral)
        yield deferral
    deferral.raise_if_pending()
