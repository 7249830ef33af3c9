"""Keep the C++ side of JAX's distributed runtime from speaking for the command.

It logs to standard output, where `--json` allows nothing else. When it loses a process it prints a stack trace and
aborts, and it offers no working way to be told instead.
"""

import ctypes
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

_DEBUGGING = ("JAX_LOGGING_LEVEL", "NCCL_DEBUG")
_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int)


@contextmanager
def native_output_held() -> Iterator[Callable[[], str]]:
    """Python's streams go where they did. Gives a function that returns the end of what anything else wrote."""
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile("a+b", buffering=0))
        target = os.dup(2 if any(name in os.environ for name in _DEBUGGING) else log.fileno())
        stack.callback(os.close, target)
        for descriptor, stream, redirect in ((1, sys.stdout, redirect_stdout), (2, sys.stderr, redirect_stderr)):
            stream.flush()
            own = stack.enter_context(open(os.dup(descriptor), "w", 1, stream.encoding, stream.errors))
            stack.enter_context(redirect(own))
            stack.callback(os.dup2, own.fileno(), descriptor)
            os.dup2(target, descriptor)

        def tail() -> str:
            log.seek(max(log.seek(0, os.SEEK_END) - 2**14, 0))
            return log.read().decode(errors="replace")

        yield tail


@contextmanager
def on_abort(last_words: Callable[[], object]) -> Iterator[None]:
    """`last_words` runs in the thread that aborts, and is to end the process.

    A handler from the `signal` module would only be noted for the main thread, and the process would be gone by then.
    """
    if os.name != "posix":
        yield
        return
    install = ctypes.CDLL(None).signal
    install.argtypes, install.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    handler = _Handler(lambda _: last_words())
    before = install(signal.SIGABRT, ctypes.cast(handler, ctypes.c_void_p))
    try:
        yield
    finally:
        install(signal.SIGABRT, before)
