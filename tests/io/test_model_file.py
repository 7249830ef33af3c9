import errno
import hashlib
import json
import os
import pickle
import struct
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jaxopt_online.io import Model, load_model, save_model
from jaxopt_online.io.atomic import check_writable

VERSION_1 = Path(__file__).with_name("version-1.model")
MODEL = Model(np.array([0.5, 0, -2], np.float32), np.float32(0.25), loss="logistic", labels=("ham", "späm"))


def written_by_hand(**changes):
    """A file made from the description in docs/files.md."""
    weights, intercept = zlib.compress(struct.pack("<2d", 1, 2)), zlib.compress(struct.pack("<d", 3))
    arrays = {
        "weights": {"dtype": changes.pop("dtype", "float64"), "shape": changes.pop("shape", [2])},
        "intercept": {"dtype": "float64", "shape": [], "length": len(intercept)},
    }
    arrays["weights"]["length"] = len(weights)
    fields = {"loss": None, "labels": None, "zero_based": False, "unit_rows": False, "arrays": arrays}
    header = json.dumps(fields | changes).encode()
    body = b"\x89JAXOPT-ONLINE\r\n" + struct.pack("<IQ", 1, len(header)) + header + weights + intercept
    return body + hashlib.sha256(body).digest()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_round_trip(tmp_path, dtype):
    weights = np.asfortranarray(np.random.default_rng(0).normal(size=(5, 3)).astype(dtype))
    settings = {"loss": "multinomial", "labels": ('"a"', "b\\", "é"), "zero_based": True, "unit_rows": True}
    save_model(tmp_path / "m", Model(weights, weights[0], **settings))
    model = load_model(tmp_path / "m")
    np.testing.assert_array_equal(model.weights, weights, strict=True)
    np.testing.assert_array_equal(model.intercept, weights[0], strict=True)
    assert {name: getattr(model, name) for name in settings} == settings
    assert os.listdir(tmp_path) == ["m"]


def test_bare_parameters(tmp_path):
    save_model(tmp_path / "m", SimpleNamespace(weights=[1.0, 2.0], intercept=3.0))
    assert load_model(tmp_path / "m").predict([[1, 1]]).tolist() == [6]


def test_zeros_take_little_room(tmp_path):
    save_model(tmp_path / "m", Model(np.zeros(10**6, np.float32), 0))
    assert (tmp_path / "m").stat().st_size < 40_000


def test_version_1_opens():
    model = load_model(VERSION_1)
    assert (model.weights.tolist(), model.intercept) == ([0.5, 0, -2], 0.25)
    assert (model.loss, model.labels, model.zero_based, model.unit_rows) == (
        "logistic",
        MODEL.labels,
        True,
        True,
    )


def test_the_documented_format_opens(write):
    model = load_model(write(written_by_hand()))
    assert (model.weights.tolist(), model.intercept) == ([1, 2], 3)


@pytest.mark.parametrize(
    "change",
    [
        {"shape": [10**12]},
        {"shape": [1]},
        {"shape": [-2]},
        {"dtype": "object"},
        {"labels": [1, 2]},
        {"arrays": {}},
    ],
)
def test_a_header_that_lies(write, change):
    with pytest.raises(ValueError, match=r"rows\.txt is damaged"):
        load_model(write(written_by_hand(**change)))


def test_every_truncation_and_every_changed_byte_is_refused(write):
    whole = VERSION_1.read_bytes()
    for at in range(len(whole)):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            with pytest.raises(ValueError, match=r"rows\.txt is "):
                load_model(write(content))


def test_a_newer_format(write):
    whole = VERSION_1.read_bytes()
    with pytest.raises(ValueError, match=r"newer format version 99.*upgrade"):
        load_model(write(whole[:16] + struct.pack("<I", 99) + whole[20:]))


def test_a_pickle_is_not_run(write, tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(ValueError, match="not a jaxopt-online model file: it looks like a pickle"):
        load_model(write(pickle.dumps(Maker())))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("trouble", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_whole(write, tmp_path, monkeypatch, trouble):
    def fail(_):
        raise trouble

    path = write(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(trouble)):
        save_model(path, MODEL)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


def test_saving_keeps_a_link_and_the_permissions(write, tmp_path):
    (target := write(b"old")).chmod(0o600)
    (link := tmp_path / "link").symlink_to(target)
    save_model(link, MODEL)
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, load_model(target).labels) == (0o600, MODEL.labels)


@pytest.mark.parametrize(("name", "cause"), [("no/m", "does not exist"), (".", "a folder"), ("link", "an input")])
def test_a_bad_output_path_is_found_early(write, tmp_path, name, cause):
    (tmp_path / "link").symlink_to(data := write("1 1:1\n"))
    with pytest.raises(ValueError, match=cause):
        check_writable(tmp_path / name, inputs=[data])
