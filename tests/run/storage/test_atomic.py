import errno
import os
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from torchcr.errors import InputError
from torchcr.run.storage.atomic import write_atomically


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "summary.csv"
    path.write_text("old")
    return path


def test_the_old_file_stands_until_the_new_one_is_whole(path):
    def write(temporary):
        temporary.write_text("new")
        assert (temporary.parent, temporary.suffix, path.read_text()) == (path.parent, ".csv", "old")

    write_atomically(path, write)
    assert path.read_text() == "new"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (OSError(errno.ENOSPC, "full"), InputError, r"summary\.csv: No space left on device\. Free some space"),
        (OSError("the library gave up"), InputError, r"summary\.csv: the library gave up\. Choose a folder"),
        (KeyboardInterrupt("stop"), KeyboardInterrupt, "stop"),
    ],
)
def test_a_failed_write_leaves_only_the_old_file(path, failure, raised, message):
    def write(temporary):
        temporary.write_text("ne")
        raise failure

    with pytest.raises(raised, match=message):
        write_atomically(path, write)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("platform", "refusals", "is_written"), [("win32", 3, True), ("win32", 99, False), ("linux", 1, False)]
)
def test_windows_renames_again_while_a_file_is_open(path, monkeypatch, platform, refusals, is_written):
    replace, pauses = os.replace, []

    def refusing(source, target):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr("torchcr.run.storage.atomic.sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr("torchcr.run.storage.atomic.time", SimpleNamespace(sleep=pauses.append))
    with nullcontext() if is_written else pytest.raises(InputError):
        write_atomically(path, lambda temporary: temporary.write_text("new"))
    assert (path.read_text() == "new") == is_written and sum(pauses) < 5


def test_a_missing_folder_is_explained(tmp_path):
    with pytest.raises(InputError, match="Create the folder"):
        write_atomically(tmp_path / "absent" / "file", lambda temporary: temporary.write_text("new"))
