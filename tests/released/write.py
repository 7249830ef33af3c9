"""Writes the archive of stored things, and what came of each, with the code of a release.

    git worktree add ../release 385b3f1
    python -m tests.released.write ../release [CASE ...]

Run it from the root of this repository, on the oldest supported Python, jax, NumPy and scikit-learn, since newer ones
open older pickles but not the reverse. With no case named, it writes those that the archive lacks. Never run it
with later code to make a test pass: users' files were not written again.
"""

import contextlib
import hashlib
import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np


def write_case(case, folder):
    from tests.released import kinds

    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, case.precision():
        with contextlib.chdir(folder):
            case.store()
        forget_path(folder)
        with contextlib.chdir(shutil.copytree(folder, Path(scratch, "copy"))):
            record = {"outcome": case.go_on()}
            for name in ("result", "stream-result"):
                if Path(f"{name}.pickle").exists():
                    shutil.copy(f"{name}.pickle", folder)
                    record["outline"] = kinds.outline(kinds.load(name))
    (folder / "released.json").write_text(json.dumps(record, default=lambda array: np.asarray(array).tolist()))


def forget_path(folder):
    """Orbax notes where it saved. A checkpoint's manifest has a checksum of that note, and one of itself."""
    note = b"Checkpoint commit was successful\n"
    for file in folder.rglob("commit_success.txt"):
        file.write_bytes(note)
    for file in folder.rglob("checkpoint.json"):
        manifest = json.loads(file.read_text())
        del manifest["checksum"]
        manifest["save"]["files"]["commit_success.txt"] = f"{len(note)} {hashlib.sha256(note).hexdigest()[:16]}"
        manifest["checksum"] = hashlib.sha256(json.dumps(manifest).encode()).hexdigest()
        file.write_text(json.dumps(manifest, indent=1) + "\n")


def pack(root, archive):
    def without_owner(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(archive, "w:xz") as tar:
        for folder in sorted(root.iterdir()):
            tar.add(folder, folder.name, filter=without_owner)


def main(release, *names):
    sys.path.insert(0, release := str(Path(release).resolve()))
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_disable_most_optimizations", True)
    import jaxopt_online
    from tests.released.cases import ARCHIVE, CASES

    assert Path(jaxopt_online.__file__).is_relative_to(release)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        if ARCHIVE.exists():
            shutil.unpack_archive(ARCHIVE, root, filter="data")
        for name in names or [name for name in CASES if not (root / name).exists()]:
            print(name, flush=True)
            shutil.rmtree(root / name, ignore_errors=True)
            write_case(CASES[name], root / name)
        pack(root, ARCHIVE)


if __name__ == "__main__":
    main(*sys.argv[1:])
