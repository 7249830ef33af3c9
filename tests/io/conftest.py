import pytest

from jaxopt_online.io import source


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file whose name says nothing of its format."""

    def write(content, name="rows.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["one block", "tiny blocks"])
def any_block_size(request, monkeypatch):
    """With tiny blocks, every line end and every multi-byte character falls on some boundary."""
    if request.param == "tiny blocks":
        monkeypatch.setattr(source, "BLOCK_BYTES", 1)
        monkeypatch.setattr(source, "_READ_BYTES", 3)
