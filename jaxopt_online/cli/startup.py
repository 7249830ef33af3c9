"""What makes a process start sooner: a cache of compiled code, and fewer collections of garbage."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from platformdirs import user_cache_path

from jaxopt_online.cli.terminal import PROGRAM
from jaxopt_online.core import compilation_cache

_OBJECTS_PER_COLLECTION = 100_000
"""Importing and tracing make a million objects, and hardly any garbage."""


@contextmanager
def quick_start() -> Iterator[None]:
    """Does nothing in a program that has imported JAX already, since its settings are that program's own."""
    if "jax" in sys.modules:
        yield
        return
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if (folder := _cache_folder()) is not None:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with nullcontext() if folder is None else compilation_cache.opened(folder):
        yield
    gc.freeze()  # Or Python would search them all once more as it exits.


def is_about_the_cache(warning: object) -> bool:
    """JAX leaves half a file if it is killed while writing, and warns of it for ever. So the cache is emptied."""
    if "persistent compilation cache" not in str(warning):
        return False
    compilation_cache.trim(0)
    return True


def _cache_folder() -> Path | None:
    """None if it is turned off or cannot be made; or if others may write there, since its files are run."""
    if (parent := os.environ.get("JAXOPT_ONLINE_CACHE")) == "":
        return None
    try:
        folder = (Path(parent) if parent else user_cache_path(PROGRAM)) / "jaxopt-online-code"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter where there is no home
        return None
    is_private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder.absolute() if is_private else None
