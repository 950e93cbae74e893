"""One writer for each run folder."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import lock_descriptor, unlock_descriptor

from torchcr.errors import FitWarning, InputError
from torchcr.run.storage.atomic import cannot_write

LOCK_FILE = ".lock"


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
            # The lock belongs to the open file and not the process, so two fits in one process exclude each other.
            is_locked = lock_descriptor(descriptor, blocking=False)
        except OSError as error:
            # Some cluster file systems have no locks, which is no reason to refuse the fit.
            message = f"Cannot lock {folder}: {error.strerror}. Make sure that no other fit writes to it."
            warnings.warn(message, FitWarning, stacklevel=3)
        else:
            if not is_locked:
                raise InputError(
                    f"Another fit is writing to {folder}. Wait for it to finish, stop it, or choose another folder."
                )
            # Closing alone would leave the lock with any process forked meanwhile.
            cleanup.callback(unlock_descriptor, descriptor)
        yield
