"""Run a command, and turn whatever ends it into a message and an exit code."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from jaxopt_online.cli.arguments import build_parser
from jaxopt_online.cli.terminal import CommandError, tell

DONE, FAILED, BAD_INPUT = 0, 1, 2
INTERRUPTED = 130  # what a shell expects after Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command line on `argv`, or on the process's arguments, and returns the exit code."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # it was closed before the process began
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            code = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # the reader has all that it wants, as with `| head`
        _drop_unwritten_output()
        return DONE
    except Exception as error:
        _drop_unwritten_output()
        code, message = _explain(error)
        tell("error", message)
    return code


def _run(argv: Sequence[str] | None) -> int:
    try:
        options = build_parser().parse_args(argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else DONE
    importlib.import_module(f"{__package__}.{options.command}").run(options)
    return DONE


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, CommandError):
        return FAILED, str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return FAILED, "out of memory; use fewer rows, features or classes"
    if isinstance(error, OSError):
        return BAD_INPUT, f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, ValueError):
        return BAD_INPUT, str(error)
    return FAILED, f"unexpected {type(error).__name__}: {error}"


def _drop_unwritten_output() -> None:
    """Python flushes standard output once more as it exits, and would complain aloud if that failed."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
