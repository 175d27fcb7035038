from pathlib import Path

import pytest


@pytest.fixture
def sample():
    """The text of a version 1 file. It must load for as long as version 1 is read."""
    return Path(__file__).with_name("version1.toml").read_text(encoding="utf-8")


@pytest.fixture
def write(tmp_path):
    def write(content, name="model.toml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
