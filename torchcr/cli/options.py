"""A table of options, added to a command."""

from collections.abc import Callable
from typing import Any

import click


def with_options(command: Callable[..., Any], options: dict[str, dict[str, Any]]) -> Callable[..., Any]:
    for name, settings in reversed(options.items()):
        command = click.option(f"--{name.replace('_', '-')}", name, **settings)(command)
    return command
