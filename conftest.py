"""Keep the tests out of the user's cache, and away from any probe, drive or port that is plugged in."""

import os
import shutil
import tempfile

import pytest

from kktgen.deploy.portable.uploaders import BENCH_VARIABLE

pytest_plugins = ["kktgen.pytest_plugin"]


def pytest_configure(config):
    os.environ[BENCH_VARIABLE] = os.devnull  # nothing lies within it
    if "KKTGEN_CACHE_DIR" not in os.environ:  # one folder, which all workers of a run share
        folder = os.environ["KKTGEN_CACHE_DIR"] = tempfile.mkdtemp(prefix="kktgen-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def _own_bench(request, monkeypatch, tmp_path_factory):
    """A test and all that it starts reach only stand-ins, unless it takes the `target` that --board names."""
    if "target" in request.fixturenames and request.config.getoption("board"):
        monkeypatch.delenv(BENCH_VARIABLE)
    else:
        monkeypatch.setenv(BENCH_VARIABLE, str(tmp_path_factory.getbasetemp()))
