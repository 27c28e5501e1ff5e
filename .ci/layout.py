"""Fail if a folder holds too many Python files, or if files of the package import each other in a circle."""

from __future__ import annotations

import graphlib
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import grimp

ROOT = Path(__file__).resolve().parents[1]
MOST_FILES = 16


def faults() -> Iterator[str]:
    files = (path for top in ("hostside", "benchmarks", "hil_tests") for path in (ROOT / top).rglob("*.py"))
    for folder, count in Counter(path.parent for path in files).items():
        if count > MOST_FILES:
            yield f"{folder.relative_to(ROOT)} holds {count} Python files; the limit is {MOST_FILES}"
    graph = grimp.build_graph("kktgen", cache_dir=None)
    # The top package imports lazily, so that it stands both above and below the rest.
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules - {"kktgen"}}
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        yield "these import each other in a circle: " + " <- ".join(error.args[1])


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
