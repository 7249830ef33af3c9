"""Run a command, and turn whatever ends it into a message and an exit code."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from jaxopt_online.cli.arguments import build_parser
from jaxopt_online.cli.failures import BAD_INPUT, DONE, INTERRUPTED, explain
from jaxopt_online.cli.startup import is_about_the_cache, quick_start
from jaxopt_online.cli.terminal import tell
from jaxopt_online.core.interrupts import Interrupted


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
    with quick_start():
        importlib.import_module(f"{__package__}.{options.command}").run(options)
    return DONE


def _show_warning(message: object) -> None:
    if not is_about_the_cache(message):
        tell("warning", message)


def _drop_unwritten_output() -> None:
    """Python flushes standard output once more as it exits, and would complain aloud if that failed."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
