"""Writing a file so that a crash leaves either the old one or the new one, never a part."""

import errno
import os
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torchcr.errors import InputError

PARTIAL = ".partial-"  # begins the name of a file that is being written
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)  # seconds

_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: "Free some space on that disk, or choose a folder on another.",
    errno.EDQUOT: "Free some of your disk quota, or choose a folder on another disk.",
    errno.ENOENT: "Create the folder, or choose one that exists.",
    errno.EACCES: "Close any program that has the file open, or choose a folder you may write to.",
}


def write_atomically(path: Path, write: Callable[[Path], None]) -> None:
    """Have `write` fill a temporary file beside `path`, with the same suffix, and then put it in `path`'s place."""
    temporary = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        write(temporary)
        _sync(temporary, os.O_RDWR)  # Windows syncs only what is open for writing
        rename(temporary, path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    # This makes the rename survive a power cut. Windows and some network file systems cannot do it.
    with suppress(OSError):
        _sync(path.parent, os.O_RDONLY)


def rename(source: Path, target: Path) -> None:
    """Windows refuses while any program has either file open, as a virus scanner or a browser briefly may."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


def cannot_write(path: Path, error: OSError) -> InputError:
    """The error to show a user when the system refuses a write."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    remedy = _REMEDIES.get(error.errno, "Choose a folder you may write to, on a disk with free space.")
    return InputError(f"Cannot write {path}: {cause}. {remedy}")


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
