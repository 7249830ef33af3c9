"""Run a command, with a cache of compiled code, and turn whatever ends it into a message and an exit code."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from jaxopt_online.cli.arguments import build_parser
from jaxopt_online.cli.terminal import BAD_INPUT, DONE, INTERRUPTED, explain, tell
from jaxopt_online.core import compilation_cache
from jaxopt_online.core.interrupts import Interrupted

_OBJECTS_PER_COLLECTION = 100_000
"""Importing and tracing make a million objects, and hardly any garbage."""


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command line on `argv`, or on the process's arguments, and returns the exit code."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # it was closed before the process began
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _show_warning(message)
            code = _run(argv)
        sys.stdout.flush()
    except Interrupted as stop:
        tell("interrupted", stop)
        if argv is None:  # The process is ours, and Python's own exit would wait for XLA to finish its step.
            sys.stderr.flush()
            os._exit(stop.exit_code)
        return stop.exit_code
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # the reader has all that it wants, as with `| head`
        _drop_unwritten_output()
        return DONE
    except Exception as error:
        _drop_unwritten_output()
        code, message = explain(error)
        tell("error", message)
    return code


def _run(argv: Sequence[str] | None) -> int:
    try:
        options = build_parser().parse_args(argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else DONE
    with _quick_start():
        importlib.import_module(f"{__package__}.{options.command}").run(options)
    return DONE


def _show_warning(message: object) -> None:
    if not _is_about_the_cache(message):
        tell("warning", message)


def _drop_unwritten_output() -> None:
    """Python flushes standard output once more as it exits, and would complain aloud if that failed."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextmanager
def _quick_start() -> Iterator[None]:
    """Does nothing in a program that has imported JAX already, since its settings are that program's own."""
    if "jax" in sys.modules:
        yield
        return
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if (folder := compilation_cache.default_folder()) is not None:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with compilation_cache.opened(folder):
        yield
    gc.freeze()  # Or Python would search them all once more as it exits.


def _is_about_the_cache(warning: object) -> bool:
    """JAX leaves half a file if it is killed while writing, and warns of it for ever. So the cache is emptied."""
    if "persistent compilation cache" not in str(warning):
        return False
    if (folder := compilation_cache.folder(None)) is not None:
        compilation_cache.trim(folder, 0)
    return True
