"""Install the package outside the checkout, with the lowest or the newest versions that it allows, and use it there.

    python scripts/check_versions.py lowest           # from a wheel, with every floor of pyproject.toml
    python scripts/check_versions.py newest --git     # from this clone's last commit, by a git URL
    python scripts/check_versions.py pinned           # with constraints.txt

Each makes a virtual environment. Unless pip finds a CPU build of PyTorch, that takes about 6 GB; `--torch` holds
PyTorch at a version that has one, and varies the rest.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
USE = """
import importlib.metadata, arviz_stats, pyro.infer, torchcr as cr
assert "site-packages" in cr.__file__
fit = cr.load("runs/demo")
print(fit.population(5), arviz_stats.loo(fit.to_arviz()).elpd)
pyro.infer.MCMC(pyro.infer.NUTS(cr.pyro_model(cr.CormackJollySeber(), fit.data)), 10, 10, disable_progbar=True).run()
print({name: importlib.metadata.version(name) for name in ("torch", "numpy", "scipy", "pandas", "xarray", "numba")})
"""


def floors() -> str:
    """As constraints. The last number of a floor is free, since a series' first release may have been withdrawn."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    found = (re.match(r"([\w-]+).*?>=([\d.]+)", each) for each in project["dependencies"])
    return "".join(f"{each[1]}=={each[2]}.*\n" for each in found if each)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("versions", choices=("lowest", "newest", "pinned"))
    options.add_argument("--git", action="store_true", help="install from a git URL, and not from a wheel")
    options.add_argument("--python", default=sys.executable, help="the interpreter of the new environment")
    options.add_argument("--torch", metavar="VERSION", help="hold PyTorch at this version")
    options.add_argument("--keep", type=Path, help="a folder to keep the environment in, and to reuse")
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        environment = arguments.keep.resolve() if arguments.keep else work / "venv"
        python = environment / ("Scripts" if sys.platform == "win32" else "bin") / "python"

        def run(*command: object) -> None:
            subprocess.run(list(map(str, command)), cwd=work, check=True)

        run(arguments.python, "-I", "-m", "venv", environment)
        source = f"git+{ROOT.as_uri()}"
        if not arguments.git:
            run(python, "-I", "-m", "pip", "wheel", "-q", "--no-deps", source)
            (source,) = work.glob("torchcr-*.whl")
        limits = {"lowest": floors(), "newest": "", "pinned": (ROOT / "constraints.txt").read_text()}
        lines = limits[arguments.versions].splitlines()
        if arguments.torch:
            lines = [f"torch=={arguments.torch}", *(line for line in lines if not line.startswith("torch=="))]
        (work / "limits.txt").write_text("\n".join(lines))
        run(python, "-I", "-m", "pip", "uninstall", "-qqy", "torchcr")
        run(python, "-I", "-m", "pip", "install", "-q", "-c", "limits.txt", source)
        for command in (["demo"], ["check-device", "cpu"]):
            run(python, "-I", python.with_name("torchcr.exe" if sys.platform == "win32" else "torchcr"), *command)
        if not (work / "runs" / "demo" / "report.html").exists():
            sys.exit("The demo wrote no report.")
        run(python, "-I", "-c", USE)
    print(f"The {arguments.versions} versions passed.")


if __name__ == "__main__":
    main()
