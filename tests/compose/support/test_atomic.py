import os
import stat
from pathlib import Path

import pytest

from loopwright.compose import DataError
from loopwright.compose.support.atomic import atomic_path
from loopwright.compose.support.inputs import mark_input, protecting_inputs

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs links, modes and pipes")


@pytest.fixture(autouse=True)
def old(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old.csv").write_text("old")
    return Path("old.csv")


def write(path):
    with atomic_path(path) as scratch:
        scratch.write_text("new")


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_stays_one(old, link):
    link(old, "link.csv")
    write("link.csv")
    assert old.read_text() == "new"
    assert old.samefile("link.csv")
    assert sorted(os.listdir()) == ["link.csv", "old.csv"]


def test_a_link_to_nothing_gets_its_file():
    os.symlink("later.csv", "link.csv")
    write("link.csv")
    assert Path("later.csv").read_text() == "new"


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_the_mode_stays_and_no_one_else_sees_the_scratch(old, mode):
    old.chmod(mode)
    with atomic_path(old) as scratch:
        scratch.write_text("new")
        assert not scratch.stat().st_mode & 0o077
    assert stat.S_IMODE(old.stat().st_mode) == mode


def test_a_pipe_gets_the_content():
    os.mkfifo("pipe.csv")
    reader = os.open("pipe.csv", os.O_RDONLY | os.O_NONBLOCK)
    write("pipe.csv")
    assert os.read(reader, 9) == b"new"
    os.close(reader)


def test_a_redirected_stream_is_added_to(old):
    with old.open("a") as stream:
        write(f"/dev/fd/{stream.fileno()}")
    assert old.read_text() == "oldnew"


def test_the_longest_name():
    write(name := "x" * 251 + ".csv")
    assert Path(name).read_text() == "new"


@pytest.mark.parametrize("linked", [False, True])
def test_a_failure_leaves_the_old_content(old, linked):
    if linked:
        os.link(old, "twin.csv")
    with pytest.raises(KeyboardInterrupt), atomic_path(old) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert (old.read_text(), len(os.listdir())) == ("old", 1 + linked)


def test_a_read_only_file_and_a_folder_are_refused(old):
    old.chmod(0o444)
    with pytest.raises(DataError, match="read-only"):
        write(old)
    with pytest.raises(DataError, match="is a folder"):
        write(".")


def test_an_input_is_known_under_any_name_but_only_while_protected(old):
    os.symlink(old, "soft.csv")
    os.link(old, "hard.csv")
    with protecting_inputs():
        mark_input(old)
        for name in ("soft.csv", "hard.csv", old.absolute()):
            with pytest.raises(DataError, match=r"overwrite the input old\.csv"):
                write(name)
        write("own.csv")
        mark_input("own.csv")
        write("own.csv")
    assert old.read_text() == "old"
    write(old)
    assert old.read_text() == "new"
