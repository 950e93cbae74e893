"""No modules import each other in a circle. The layers of packages are a contract in pyproject.toml."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def imports_of(package):
    """Those under TYPE_CHECKING or inside a function count."""
    graph = grimp.build_graph(package, cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def circle_in(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_no_modules_import_each_other_in_a_circle():
    imports = imports_of("torchcr")
    assert "torchcr.results.record" in imports["torchcr.run.fit"]
    assert not circle_in(imports)


@pytest.mark.parametrize("closing", ["", "if TYPE_CHECKING:\n    ", "def later():\n    "])
def test_a_planted_circle_is_found(closing, tmp_path, monkeypatch):
    package = tmp_path / "planted"
    package.mkdir()
    for name, text in {"__init__": "", "a": "import planted.b", "b": "import planted.c", "c": ""}.items():
        (package / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    assert not circle_in(imports_of("planted"))
    (package / "c.py").write_text(f"from typing import TYPE_CHECKING\n{closing}import planted.a")
    assert circle_in(imports_of("planted")) == {"planted.a", "planted.b", "planted.c"}
