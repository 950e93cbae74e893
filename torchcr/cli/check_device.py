"""torchcr check-device."""

import math

import click

from torchcr.cli.output import show


@click.command("check-device")
@click.argument("device", default="cuda")
def check_device(device: str) -> None:
    """Test and time DEVICE: cpu, cuda (the default), cuda:1, ...

    Holds the random draws, each likelihood and two fits to exact values and to the CPU, in about a minute. Exits with
    status 1 if any fails.
    """
    import torch

    from torchcr.run.device_check import checking

    table, is_gpu = checking.check_device(device), torch.device(device).type == "cuda"
    name = torch.cuda.get_device_name(device) if is_gpu else f"threads: {torch.get_num_threads()}"
    show(f"{device} ({name}), PyTorch {torch.__version__}")
    columns = {"seconds": device, "cpu_seconds": "cpu"} if is_gpu else {"seconds": device}
    for kind, rows in table.groupby("kind", sort=False):
        heading = f"{str(kind).capitalize()}, with the time of {checking.TIMED[str(kind)]}"
        show(f"\n{heading}\n{'':36}{''.join(f'{label:>10}' for label in columns.values())}")
        for check, row in rows.iterrows():
            times = "".join(f"{_duration(row[column]):>10}" for column in columns)
            show(f"  {'ok' if row['passed'] else 'FAILED':7}{str(check).partition(': ')[2]:27}{times}  {row['detail']}")
    if failed := int((~table["passed"]).sum()):
        show(f"\n{failed} of {len(table)} checks failed. Do not trust fits on {device} with this installation.")
        raise SystemExit(1)
    show(f"\nAll {len(table)} checks passed.")


def _duration(seconds: float) -> str:
    return "" if math.isnan(seconds) else f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
