"""Bad usage and bad input end with one message, before any training, and with every file as it was."""

import os
import sys
from pathlib import Path

import pytest

from jaxopt_online.io import Model, save_model

FILES = {
    "rows": "1 1:1\n0 2:1\n",
    "pairs": "1 1:1\n0 2:1\n" * 2,
    "broken": "1 1:1\n0 2:nan\n",
    "one-class": "1 1:1\n1 2:1\n",
    "words": "a 1:1\nb 2:1\nc 1:2\n",
    "prices": "".join(f"{i}00 1:1\n" for i in range(200)),
    "ids": "".join(f"doc{i} 1:1\n" for i in range(30)),
    "ids-twice": "".join(f"doc{i // 2} 1:1\n" for i in range(300)),
    "table": "kind\tblurb\n" + "spam\tbuy now\nham\thello\n" * 5,
    "fractions": "".join(f"{i}.5 1:1\n" for i in range(20)),
}


@pytest.fixture(autouse=True)
def _files_that_must_not_change(_in_an_empty_folder, monkeypatch):
    for name, text in FILES.items():
        Path(name).write_text(text)
    save_model("model", Model([1.0, 2.0], 0, loss="logistic"))
    os.link("rows", "alias")
    monkeypatch.setitem(sys.modules, "jaxopt_online.fitting.training", None)
    monkeypatch.setitem(sys.modules, "jaxopt_online.fitting.cross_validation", None)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    yield
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("train rows", "-o"),
        ("train rows -o model --solver best", "lazy-prox"),
        ("train rows -o model --l1 -1", "zero or more"),
        ("train rows -o model --l2 nan", "finite"),
        ("train rows -o model --passes 1.5", "whole number"),
        ("train rows -o model --step-size 0", "positive"),
        ("train missing -o model", "missing: No such file"),
        ("train broken -o model --json", "broken, line 2: '2:nan'"),
        ("train rows -o model --test broken", "broken, line 2"),
        ("train - -o model --test -", "only once"),
        ("train one-class -o model", "one-class: the labels hold only one class"),
        ("train words -o model --loss hinge --stream", "3 classes"),
        ("train prices -o model --loss hinge", "200 classes"),
        ("train words -o model --loss huber", "needs numbers"),
        ("train prices -o model", "--loss squared"),
        ("train fractions -o model --loss logistic", "--loss squared"),
        ("train prices -o model", "If they are ids"),
        ("train ids -o model", "ids: the labels look like ids, with 30 different ones in 30 rows"),
        ("tune ids-twice -o model", "look like ids"),
        (
            "train table -o model --hash-bits 8",
            "table, line 1: 'kind': this looks like a title or a footer, or a table's header",
        ),
        ("train rows -o rows", "also an input"),
        ("train rows -o alias", "also an input"),
        ("train rows -o words --test words", "also an input"),
        ("train rows -o nowhere/model", "does not exist"),
        ("train rows -o .", "folder"),
        ("train rows -o -", "standard output"),
        ("train rows -o run.png --plot ./run.png", "two things"),
        ("train rows -o model --plot run.txt", ".png"),
        ("tune pairs -o model --folds 1", "whole number from 2"),
        ("tune pairs -o model", "--folds 5 is more than the 4 rows to hold out; use at most 4"),
        ("tune fractions -o model --folds 21", "use at most 20"),
        ("tune rows -o model --folds 2", "two classes with two rows"),
        ("tune pairs -o model --ratio 1", "between 0 and 1"),
        ("tune pairs -o model --tol 0", "positive"),
        ("tune pairs -o model --solver ftrl", "prox-newton"),
        ("tune pairs -o model --penalty l2 --l2 1", "leave out --l2"),
        ("tune pairs -o model --folds 2 --test broken", "broken, line 2"),
        ("tune pairs -o pairs --folds 2", "also an input"),
        ("tune pairs -o nowhere/model --folds 2", "does not exist"),
        ("tune pairs -o model --folds 2 --plot nowhere/path.png", "does not exist"),
        ("tune pairs -o model --folds 2 --plot path.txt", ".png"),
        ("demo --plot nowhere/run.png", "does not exist"),
        ("predict rows model", "rows is not a jaxopt-online model"),
        ("predict model broken -o words", "line 2"),
        ("predict model rows -o model", "also an input"),
        ("predict model rows --json --probability", "give -o a file"),
    ],
)
def test_refused(cli, line, cause):
    code, out, err = cli(line)
    assert (code, out) == (2, "")
    assert cause in err


def test_the_file_behind_standard_input_is_not_replaced(cli, monkeypatch):
    with open("rows") as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "also standard input" in cli("train - -o rows").err


@pytest.mark.parametrize("command", ["train", "tune --folds 2"])
def test_a_plot_without_matplotlib(cli, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, _, err = cli(f"{command} pairs -o model --plot run.png")
    assert code == 2
    assert "pip install matplotlib" in err


def test_a_model_too_large_for_memory(cli, monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 2, raising=False)
    code, _, err = cli("train rows -o model")
    assert code == 1
    assert "weights needs at least" in err


@pytest.mark.parametrize(("line", "code"), [("train --help", 0), ("train", 2), ("train broken -o model", 2)])
def test_help_and_refusals_need_no_jax(spawn, line, code):
    process = spawn(line)
    out, err = process.communicate()
    assert process.returncode == code
    assert b"error:" in err if code else b"lazy-prox" in out
