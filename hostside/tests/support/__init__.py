"""Helpers shared by the tests."""

import os
import shutil
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"


def require_tool(name):
    """The path of a program. Without it the test is skipped, or fails where every tool is required."""
    if path := shutil.which(name):
        return path
    if os.environ.get("KKTGEN_REQUIRE_TOOLS"):
        pytest.fail(f"{name} is not on PATH")
    pytest.skip(f"{name} is not on PATH")
