"""One writer for each run folder."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from torchcr.errors import FitWarning, InputError
from torchcr.run.storage.atomic import cannot_write

LOCK_FILE = ".lock"

# Both kinds of lock belong to the open file rather than the process, so two fits in one process exclude each other.
if sys.platform == "win32":
    import msvcrt

    def _acquire(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _acquire(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


@contextmanager
def run_lock(folder: Path) -> Iterator[None]:
    """Create `folder` if need be and hold it, or raise InputError if another fit does.

    The system drops the lock when its process dies, so none goes stale. The empty lock file stays, because removing
    it would let two later fits lock two different files of that name.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise cannot_write(folder, error) from error
    with ExitStack() as cleanup:
        cleanup.callback(os.close, descriptor)
        try:
            _acquire(descriptor)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"Another fit is writing to {folder}. Wait for it to finish, stop it, or choose another folder."
            ) from None
        except OSError as error:
            # Some cluster file systems have no locks, which is no reason to refuse the fit.
            message = f"Cannot lock {folder}: {error.strerror}. Make sure that no other fit writes to it."
            warnings.warn(message, FitWarning, stacklevel=3)
        else:
            # Closing alone would leave the lock with any process forked meanwhile.
            cleanup.callback(_release, descriptor)
        yield
