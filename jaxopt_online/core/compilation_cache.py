"""A folder in which the command line keeps compiled code from one run to the next. It needs no JAX.

Whatever is there can be made again, so a folder that cannot be read or written costs time and nothing else.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MOST_BYTES = 2**28

_folder: Path | None = None


@contextmanager
def opened(folder: Path) -> Iterator[None]:
    """Within this block the cache is open. Afterwards, its oldest files go if it has grown too large."""
    global _folder
    _folder = folder
    try:
        yield
    finally:
        trim(_MOST_BYTES)
        _folder = None


def is_open() -> bool:
    return _folder is not None


def read(name: str) -> bytes | None:
    with suppress(OSError):
        return None if _folder is None else (_folder / name).read_bytes()
    return None


def write(name: str, content: bytes) -> None:
    if _folder is not None:
        with suppress(OSError):
            (unfinished := _folder / f"{name}.{os.getpid()}").write_bytes(content)
            unfinished.replace(_folder / name)


def trim(most_bytes: int) -> None:
    if _folder is None:
        return
    with suppress(OSError):
        files = {file: file.stat() for file in _folder.iterdir()}
        for file in sorted(files, key=lambda file: -files[file].st_mtime):
            if (most_bytes := most_bytes - files[file].st_size) < 0:
                file.unlink()
