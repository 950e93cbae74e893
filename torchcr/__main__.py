"""python -m torchcr"""

from torchcr.cli.main import main

main(prog_name="torchcr")
