"""A folder that keeps compiled code from one process to the next. It needs no JAX.

Whatever is there can be made again, so a folder that cannot be read or written costs time and nothing else.
"""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

_MOST_BYTES = 2**28

_opened: list[Path] = []


def default_folder() -> Path | None:
    """That of the command line and the estimators. None if it is turned off, or not fit for use."""
    if (parent := os.environ.get("JAXOPT_ONLINE_CACHE")) == "":
        return None
    try:
        return _own_folder_in(Path(parent) if parent else user_cache_path("jaxopt-online"))
    except RuntimeError:  # There is no home.
        return None


@contextmanager
def opened(path: Path | None) -> Iterator[None]:
    """Within this block the cache is open, for all threads."""
    if path is None:
        yield
        return
    _opened.append(path)
    try:
        yield
    finally:
        _opened.remove(path)


def folder(jax_folder: str | None) -> Path | None:
    """The one that is open; or else one within JAX's own, if the user has turned that on and it is on this machine."""
    latest = _opened[-1:]
    return latest[0] if latest else _within_jax_folder(jax_folder)


def read(path: Path) -> bytes | None:
    with suppress(OSError):
        return path.read_bytes()
    return None


def write(path: Path, content: bytes) -> None:
    """The oldest files go if the folder has grown too large."""
    with suppress(OSError):
        (unfinished := path.with_name(f"{path.name}.{os.getpid()}")).write_bytes(content)
        unfinished.replace(path)
    trim(path.parent, _MOST_BYTES)


def trim(path: Path, most_bytes: int) -> None:
    with suppress(OSError):
        files = {file: file.stat() for file in path.iterdir()}
        for file in sorted(files, key=lambda file: -files[file].st_mtime):
            if (most_bytes := most_bytes - files[file].st_size) < 0:
                file.unlink()


@functools.cache
def _within_jax_folder(name: str | None) -> Path | None:
    return None if not name or "://" in name else _own_folder_in(Path(name))


def _own_folder_in(parent: Path) -> Path | None:
    """None if it cannot be made; or if others may write there, since its files are run."""
    try:
        (path := parent / "jaxopt-online-code").mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError:
        return None
    is_private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return path.absolute() if is_private else None
