"""Fixtures that run one set of tests on the emulators and on a board.

Name the plugin in the top `conftest.py`, as `pytest_plugins = ["kktgen.pytest_plugin"]`, and define a
fixture `problem`. It is not loaded unasked, because other plugins have a `--port` too.
"""

from __future__ import annotations

import contextlib
import fnmatch
import functools
import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import pytest

import kktgen
from kktgen.errors import InputError, KktgenError

if TYPE_CHECKING:
    from kktgen import Library, Problem, Run, Target, Verification

_TARGETS = pytest.StashKey[dict[str, bool]]()
"""Each target's name, and whether it was asked for by that name and not by a pattern."""
_FLASHED = pytest.StashKey[dict[str, str]]()
"""The fingerprint of what this session last flashed to each board."""


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("kktgen")
    group.addoption(
        "--board",
        action="append",
        metavar="TARGET",
        help="a board on a serial port, or host, sim:BOARD or qemu:BOARD, where * matches any; repeatable",
    )
    group.addoption("--port", help="the board's device or pyserial URL (default: found by USB identity)")
    group.addoption("--flash", action="store_true", help="flash each problem before its tests")
    parser.addini("kktgen_targets", "the targets without --board", type="args", default=["sim:nucleo_f446re"])


def _emulated() -> list[str]:
    from kktgen.deploy import all_boards

    boards = all_boards()
    return [f"sim:{b.name}" for b in boards if b.model] + [f"qemu:{b.name}" for b in boards if b.qemu]


def _chosen(config: pytest.Config) -> dict[str, bool]:
    from kktgen.targets.opening import parse_target

    names: dict[str, bool] = {}
    for asked in config.getoption("board") or config.getini("kktgen_targets"):
        matches = fnmatch.filter(_emulated(), asked) if "*" in asked else []
        names |= {name: name == asked for name in matches or [asked]}
    physical = [name for name in names if parse_target(name)[0] == "serial"]
    if config.getoption("port") and len(physical) != 1:
        raise InputError("--port needs one --board that names a board alone, such as nucleo_f446re")
    if config.getoption("flash") and not physical:
        raise InputError("--flash needs a --board that names a board alone, such as nucleo_f446re")
    if physical and config.getoption("numprocesses", None):
        raise InputError("a board serves one test at a time: leave -n out")
    return names


def _targets(config: pytest.Config) -> dict[str, bool]:
    if _TARGETS not in config.stash:
        try:
            config.stash[_TARGETS] = _chosen(config)
        except KktgenError as error:
            raise pytest.UsageError(str(error)) from None
    return config.stash[_TARGETS]


def pytest_configure(config: pytest.Config) -> None:
    if any(config.getoption(name) for name in ("board", "port", "flash")):
        _targets(config)


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "_kktgen_target_name" in metafunc.fixturenames:
        metafunc.parametrize("_kktgen_target_name", list(_targets(metafunc.config)))


@functools.lru_cache(maxsize=16)
def _library(problem: Problem) -> Library:
    from kktgen.check.handover import checked_library

    return checked_library(problem)


def _open(problem: Problem, name: str, config: pytest.Config) -> Target:
    from kktgen.targets.emulator.qemu import PROGRAM
    from kktgen.targets.opening import parse_target
    from kktgen.targets.serial.flashing import flash

    kind, board = parse_target(name)
    required = _targets(config)[name] or os.environ.get("KKTGEN_REQUIRE_TOOLS")
    if kind == "qemu" and not required and not shutil.which(PROGRAM):
        pytest.skip(f"{PROGRAM} is not on PATH")
    if kind != "serial":
        return kktgen.open_target(problem, name, library=None if kind == "reference" else _library(problem))
    assert board is not None
    port = config.getoption("port")
    flashed = config.stash.setdefault(_FLASHED, {})
    if config.getoption("flash") and flashed.get(name) != problem.fingerprint:
        flashed.pop(name, None)
        flash(_library(problem), board, port=port)
        flashed[name] = problem.fingerprint
    opened = kktgen.open_target(problem, name, port=port)
    with contextlib.ExitStack() as cleanup:  # a warning may have been made an error
        cleanup.callback(opened.close)
        for note in opened.info.notes:  # a test that passes prints no summary
            warnings.warn(f"{name}: {note}", stacklevel=1)
        cleanup.pop_all()
    return opened


@pytest.fixture
def target(problem: Problem, _kktgen_target_name: str, pytestconfig: pytest.Config) -> Iterator[Target]:
    """An open target that runs `problem`. A test that takes it runs once for each chosen target."""
    if not isinstance(problem, kktgen.Problem):
        pytest.fail("the fixture `problem` must return a Problem, as kktgen.load_problem does", pytrace=False)
    try:
        opened = _open(problem, _kktgen_target_name, pytestconfig)
    except KktgenError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    with opened:
        yield opened


@pytest.fixture
def check(request: pytest.FixtureRequest) -> Callable[[Run | Verification], None]:
    """Fail the test unless a run or a sweep has passed, and put its figures in the JUnit XML."""

    def check_result(result: Run | Verification) -> None:
        tally = result.tally
        figures = {
            "target": tally.info.name,
            "solves": tally.total,
            "local_answers": tally.statuses[kktgen.Status.LOCAL] or None,
            "worst_error": tally.worst_error,
            f"worst_cycles_{tally.info.cycles_kind}": tally.worst("cycles"),
            "worst_instructions": tally.worst("instructions"),
            "stack_bytes": tally.stack_bytes,
        }
        request.node.user_properties += [item for item in figures.items() if item[1] is not None]
        if not result.passed:
            pytest.fail(repr(result), pytrace=False)

    return check_result
