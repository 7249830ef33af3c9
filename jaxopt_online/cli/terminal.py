"""What the commands say: results on standard output, and all else on standard error."""

import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

PROGRAM = "jaxopt-online"


class CommandError(Exception):
    """The input was good, but the work could not be finished."""


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Paths are checked before any work, so a write that fails after it is not the input's fault."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror or error}") from None


def tell(kind: str, message: object) -> None:
    with suppress(OSError):
        print(f"{PROGRAM}: {kind}: {message}", file=sys.stderr)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of a path
    with writing("standard output"):
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def print_json(figures: Mapping[str, Any]) -> None:
    show(json.dumps(_finite(figures), allow_nan=False))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, Mapping):
        return {name: _finite(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(rows: Mapping[str, str]) -> None:
    width = max(map(len, rows))
    show("\n".join(f"{title:<{width}}  {value}" for title, value in rows.items()))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun.endswith("s") else "s")
