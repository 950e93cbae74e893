"""The command line that every script here shares."""

import argparse


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--out", help="a run folder, for the report and the chains")
    options.add_argument("--draws", type=int, help="draws of each chain; by default, as many as it takes")
    options.add_argument("--chains", type=int)
    options.add_argument("--seed", type=int, default=1)
    return options


def sampling(arguments: argparse.Namespace) -> dict:
    """The keywords for `torchcr.fit`."""
    return {name: getattr(arguments, name) for name in ("out", "draws", "chains", "seed")}
