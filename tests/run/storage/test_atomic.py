import errno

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


def test_a_missing_folder_is_explained(tmp_path):
    with pytest.raises(InputError, match="Create the folder"):
        write_atomically(tmp_path / "absent" / "file", lambda temporary: temporary.write_text("new"))
