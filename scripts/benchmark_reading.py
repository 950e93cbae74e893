"""Measure `read_captures` on simulated files of each layout, up to a million rows.

    python scripts/benchmark_reading.py [--rows 1000000]

Each reading runs in a fresh process and is judged by its CPU time and peak memory, imports included. The exit status
is 1 if the largest file is past either target, or if ten times a usual file costs more than ten times as much.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from pathlib import Path
from random import Random

USUAL_ROWS = 10_000
MOST_SECONDS, MOST_MEGABYTES = 10, 1000
OCCASIONS = 12

READ = """
import resource, sys, time
from torchcr import read_captures
imported = time.process_time()
data = read_captures(sys.argv[1])
data.animal_column(data.animal_columns[-1])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(time.process_time(), time.process_time() - imported, peak, data.totals()["captures"])
"""


def long_lines(rows: int, random: Random) -> Iterator[str]:
    days = [(date(2020, 3, 1) + timedelta(day)).strftime("%d/%m/%Y") for day in range(200)]
    yield "ring,date,time,sex,site,mass"
    for _ in range(rows):
        bird = random.randrange(rows // 2)
        clock = f"{random.randrange(5, 20)}:{random.randrange(60):02}"
        yield f"A{bird:07},{random.choice(days)},{clock},{'FM'[bird % 2]},net {bird % 9},{random.gauss(20, 2):.2f}"


def history(random: Random) -> str:
    return f"{random.randrange(1, 2**OCCASIONS):0{OCCASIONS}b}"


def history_lines(rows: int, random: Random) -> Iterator[str]:
    """A row per animal. Each has about six captures, so these files hold `rows` captures, as the long one does."""
    yield "id,ch,mass"
    for bird in range(2 * rows // OCCASIONS):
        yield f"A{bird:07},{history(random)},{random.gauss(20, 2):.2f}"


def wide_lines(rows: int, random: Random) -> Iterator[str]:
    yield f"id,{','.join(f'y{occasion + 1}' for occasion in range(OCCASIONS))},mass"
    for bird in range(2 * rows // OCCASIONS):
        yield f"A{bird:07},{','.join(history(random))},{random.gauss(20, 2):.2f}"


def inp_lines(rows: int, random: Random) -> Iterator[str]:
    for bird in range(2 * rows // OCCASIONS):
        yield f"/* A{bird:07} */ {history(random)} {bird % 2} {1 - bird % 2} {random.gauss(20, 2):.2f};"


LAYOUTS: dict[str, Callable[[int, Random], Iterator[str]]] = {
    "long.csv": long_lines,
    "ch.csv": history_lines,
    "wide.csv": wide_lines,
    "mark.inp": inp_lines,
}


def measure(name: str, rows: int, folder: str) -> tuple[float, float, float]:
    """CPU seconds of the whole process and of the reading alone, and peak megabytes."""
    path = Path(folder, name)
    with path.open("w") as file:
        file.writelines(f"{line}\n" for line in LAYOUTS[name](rows, Random(1)))
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", READ, path], text=True, env=environment)
    process, reading, megabytes, captures = map(float, output.split())
    print(f"{name:10}{captures:12,.0f}{process:11.2f}{reading:11.2f}{megabytes:9.0f}", flush=True)
    return process, reading, megabytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000, help="captures in the largest file")
    rows = parser.parse_args().rows
    print(f"{'layout':10}{'captures':>12}{'process s':>11}{'reading s':>11}{'peak MB':>9}")
    misses = []
    with tempfile.TemporaryDirectory() as folder:
        for name in LAYOUTS:
            usual, tenfold, largest = (measure(name, size, folder) for size in (USUAL_ROWS, 10 * USUAL_ROWS, rows))
            process, reading, memory = (larger / smaller for smaller, larger in zip(usual, tenfold, strict=True))
            print(f"{'  tenfold costs':22}{process:10.1f}x{reading:10.1f}x{memory:8.1f}x")
            if largest[0] > MOST_SECONDS or largest[2] > MOST_MEGABYTES or max(process, memory) > 10:
                misses.append(name)
    print(f"Past a target: {', '.join(misses)}" if misses else "Every layout is within the targets.")
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
