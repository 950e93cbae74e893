"""The libraries of the extra `formats`, and their failures as errors about the file."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchcr.data.wording import quote
from torchcr.errors import InputError


@contextmanager
def opened_as(description: str, name: str) -> Iterator[None]:
    """Inside it, a library that is not installed and a file that it cannot read each raise `InputError`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except ImportError as error:
        raise InputError(
            f"{name} is {description}, and reading it needs the library {error.name}. "
            'Install it with pip install "torchcr[formats]", or save the table as CSV.'
        ) from None
    # Each layer of each library fails in its own way, and a panic in Rust is not even an Exception.
    except BaseException as error:
        raise InputError(
            f"{name} cannot be read as {description} ({quote(error)}). Save it again, with no password, or as CSV."
        ) from None
