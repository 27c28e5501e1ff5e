"""`make demo`, on a stand-in for Python that lays a virtual environment out either way."""

import shutil
import subprocess
from pathlib import Path

import pytest
from support import require_tool

PYTHON = """#!/bin/sh
mkdir -p .venv/{0} && touch .venv/pyvenv.cfg
for name in pip kktgen; do
    echo '#!/bin/sh\necho "ran $0 $1"' > .venv/{0}/$name && chmod +x .venv/{0}/$name
done
"""


@pytest.mark.parametrize("folder", ["bin", "Scripts"])
def test_make_demo_finds_the_programs_of_the_environment_that_it_has_just_made(folder, tmp_path):
    shutil.copy(Path(__file__).parents[2] / "Makefile", tmp_path)
    (tmp_path / "pyproject.toml").touch()
    (python := tmp_path / "python").write_text(PYTHON.format(folder))
    python.chmod(0o755)
    command = [require_tool("make"), "-s", "--no-print-directory", "demo", f"PYTHON={python}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == [f"ran .venv/{folder}/pip install", f"ran .venv/{folder}/kktgen demo"]
