"""Test accuracy of `train` with no tuning."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import common

FLAGS = {"a9a": [], "news20": ["--unit-rows"]}


def main() -> None:
    folder = common.parser(__doc__).parse_args().data
    common.print_setup(data=folder)
    rows = (
        [name, accuracy(folder, name, flags), accuracy(folder, name, [*flags, "--solver", "lazy-prox"])]
        for name, flags in common.first_if_quick(FLAGS).items()
    )
    common.print_table(["Test set", "Default solver", "`--solver lazy-prox`"], rows)


def accuracy(folder: Path, name: str, flags: list[str]) -> str:
    """Generated data has no test split, and is scored on its own rows."""
    data = folder / f"{name}.svm.xz"
    test = data if common.is_generated(folder) else folder / f"{name}.t.svm.xz"
    with tempfile.TemporaryDirectory() as scratch:
        arguments = ["train", data, "--test", test, "-o", Path(scratch, "model"), "--json", *flags]
        figures = json.loads(subprocess.check_output([sys.executable, "-m", "jaxopt_online", *arguments]))
    return f"{figures['accuracy']:.1%}, by `{figures['solver']}`"


if __name__ == "__main__":
    main()
