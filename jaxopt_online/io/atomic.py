"""Write a file so that its path always holds either all of the old content or all of the new."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxopt_online.core.errors import is_out_of_room

FilePath = str | os.PathLike[str]


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends without an error."""
    if _is_special(path):  # a pipe or a device must be written to, never replaced
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))  # a symbolic link stays one
    temporary = _temporary_beside(target)
    try:
        with open(temporary, "xb") as file:
            with suppress(OSError):  # there is no old file, or the file system has no permissions
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    sync_path(target.parent)


def check_writable(path: FilePath, *, inputs: Iterable[FilePath] = ()) -> None:
    """Raises ValueError now if writing `path` later would fail, or would replace one of `inputs`."""
    name = os.fspath(path)
    if not name:
        raise ValueError("cannot write to an empty path")
    if os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise ValueError(f"cannot write {name}: it names a folder, not a file")
    if os.path.exists(name) and not os.access(name, os.W_OK):
        raise ValueError(f"cannot write {name}: it is read-only")
    if _is_special(name):
        return
    if os.path.exists(name) and any(os.path.exists(it) and os.path.samefile(it, name) for it in inputs):
        raise ValueError(f"cannot write {name}: it is also an input, which would be lost")
    target = Path(os.path.realpath(name))
    try:
        with suppress(FileNotFoundError):
            target.stat()  # finds a name that is too long
        probe = _temporary_beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except FileNotFoundError:
        raise ValueError(f"cannot write {name}: the folder {target.parent} does not exist") from None
    except OSError as error:
        if is_out_of_room(error):  # That is no fault of the path.
            raise OSError(error.errno, error.strerror, name) from None
        raise ValueError(f"cannot write {name}: {error.strerror}") from None


def _is_special(path: FilePath) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")


def remove_unfinished(path: FilePath) -> None:
    """Removes what killed writes to `path` left. Only the whole name counts, since a cut one may be another file's."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for entry in target.parent.iterdir():
            if re.fullmatch(rf"\.{re.escape(target.name)}\.[0-9a-f]{{12}}\.tmp", entry.name):
                entry.unlink()


def sync_path(path: Path) -> None:
    """Makes a file, or a rename in a folder, outlast a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
