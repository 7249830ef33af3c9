"""Check where a command will write before it does any work."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec

from jaxopt_online.io.atomic import check_writable


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """Refuses an output that cannot be written, or that would replace an input or another output."""
    paths = [path for path in outputs if path is not None]
    for path in paths:
        if path == "-":
            raise ValueError("cannot write this to standard output; give the name of a file")
        check_writable(path, inputs=[source for source in inputs if source and source != "-"])
        if "-" in inputs and _is_standard_input(path):
            raise ValueError(f"cannot write {path}: it is also standard input, which would be lost")
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError(f"cannot write two things to {paths[-1]}; give each a name of its own")


def check_checkpoint(path: str, outputs: Sequence[str | None]) -> None:
    """What can be told before the data is read. The rest is checked when the checkpoint is opened."""
    if find_spec("orbax") is None:
        raise ValueError("--checkpoint needs Orbax; install it with: pip install orbax-checkpoint")
    if path == "-":
        raise ValueError("cannot write a checkpoint to standard output; give the name of a folder")
    if not path or "://" in path:  # Opening it names the cause better.
        return
    folder = os.path.realpath(path)
    for output in filter(None, outputs):
        if os.path.realpath(output) in (folder, os.path.join(folder, "checkpoint.json")):
            raise ValueError(f"cannot write two things to {output}; give each a name of its own")
    if not os.path.exists(folder):
        check_writable(path.rstrip(os.sep))
    elif not os.path.isdir(folder):
        raise ValueError(f"{path} exists and is not a checkpoint. It was left as it is; give a new path")


def _is_standard_input(path: str) -> bool:
    with suppress(OSError):  # there is no such file yet, or standard input is not a file
        return os.path.isfile(path) and os.path.samestat(os.stat(path), os.fstat(sys.stdin.fileno()))
    return False
