"""From whatever ended a command to a message and an exit code."""

from jaxopt_online.cli.terminal import CommandError

DONE, FAILED, BAD_INPUT = 0, 1, 2
INTERRUPTED = 130  # what a shell expects after Ctrl-C


def explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, CommandError):
        return FAILED, str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return FAILED, "out of memory; use fewer rows, features or classes"
    if isinstance(error, OSError):
        return BAD_INPUT, f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, ValueError):
        return BAD_INPUT, str(error)
    return FAILED, f"unexpected {type(error).__name__}: {error}"
