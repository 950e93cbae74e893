import errno
import subprocess
import sys

import pytest

from torchcr.errors import FitWarning, InputError
from torchcr.run.storage import lock
from torchcr.run.storage.lock import run_lock

HOLDER = """
import pathlib, sys
from torchcr.run.storage.lock import run_lock
with run_lock(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def is_free(folder):
    try:
        with run_lock(folder):
            return True
    except InputError:
        return False


def test_one_process_cannot_hold_a_folder_twice(tmp_path):
    folder = tmp_path / "runs" / "mallards"
    with run_lock(folder):
        with pytest.raises(InputError, match=r"Another fit is writing to .*mallards"), run_lock(folder):
            pass
        assert not is_free(folder), "the refused attempt must not release the lock"
        assert is_free(tmp_path / "runs" / "dippers")
    assert is_free(folder)


def test_an_error_in_the_fit_passes_through_and_frees_the_folder(tmp_path):
    with pytest.raises(PermissionError), run_lock(tmp_path):
        raise PermissionError
    assert is_free(tmp_path)


def test_another_process_holds_the_folder_until_it_is_killed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as p:
        assert p.stdout.readline().strip() == b"held"
        assert not is_free(tmp_path)
        p.kill()
    assert is_free(tmp_path)


def test_a_file_in_place_of_the_folder_is_explained(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match=r"Cannot write .*taken"), run_lock(tmp_path / "taken"):
        pass


def test_a_file_system_without_locks_only_warns(tmp_path, monkeypatch):
    def unsupported(descriptor, blocking):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "lock_descriptor", unsupported)
    with pytest.warns(FitWarning, match="No locks available"):
        assert is_free(tmp_path)
