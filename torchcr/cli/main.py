"""The command's entry point, and the one place where bad input becomes a message and exit status 2."""

import warnings
from importlib import import_module
from typing import Any

import click

from torchcr import __version__
from torchcr.errors import FitWarning, InputError

# Each is the function of that name in the module of that name.
_COMMANDS = ["demo", "describe", "gof", "fit", "resume", "update", "report", "compare", "simulate", "batch"]
_COMMANDS += ["check-device"]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = cmd_name.replace("-", "_")
        return getattr(import_module(f"torchcr.cli.{name}"), name) if cmd_name in _COMMANDS else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except InputError as error:
                click.echo(f"Error: {error}", err=True)
                ctx.exit(2)
            except KeyboardInterrupt:
                click.echo("Stopped. `torchcr resume DIR` continues a run from its last checkpoint.", err=True)
                ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="torchcr")
def main() -> None:
    """Bayesian capture-recapture: how many animals came, when, and how long they stayed."""
