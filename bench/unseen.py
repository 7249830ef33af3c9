"""The races of `bench.optimum` and `bench.speed`, on other data than the speed-ups were tuned on."""

import tempfile
from pathlib import Path

import jax

from bench import batch_peers, common, optimum, reference, speed

SOURCES = {
    "w8a": {"file": "w8a.svm.xz"},
    "books2000": {"file": "books.svm.xz", "unit_rows": True},
    "dna": {"file": "dna.svm.xz", "positive_up_to": 2},
}
STRENGTHS = {"l1": {"l1": common.sized(1e-4, 1e-3)}, "l2": {"l2": common.sized(1e-6, 1e-3)}}
"""Those of a9a."""


def main() -> None:
    arguments = optimum.parser(__doc__).parse_args()
    common.print_setup("scikit-learn", "liblinear-official", "skglm", "vowpalwabbit", data=arguments.data)
    sources, rows = common.first_if_quick(SOURCES), []
    with jax.enable_x64(True):
        for name, source in sources.items():
            for kind, strength in list(STRENGTHS.items())[common.sized(0, 1) :]:
                task, label = reference.solved(arguments.data, source | strength), f"{name}-{kind}"
                with batch_peers.peers(task, arguments.cyanure) as peers:
                    settings = optimum.find_settings(label, task, peers, arguments.settings)
                    rows += [[label, *row] for row in optimum.compare(task, [None], peers, settings, arguments.repeats)]
    common.print_table(optimum.HEADINGS, rows)

    with tempfile.TemporaryDirectory() as scratch:
        tasks = {name: speed.task(arguments.data, each["file"].partition(".")[0]) for name, each in sources.items()}
        passes = [speed.compare(*each, Path(scratch), arguments.repeats, variants={})[0] for each in tasks.items()]
    common.print_table(speed.HEADINGS, passes)


if __name__ == "__main__":
    main()
