"""Real builds: every board with both compilers, the cache, and the user's project."""

import dataclasses
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import DATA, require_tool
from support.toy_solvers import toy_library

from kktgen.cli.main import main
from kktgen.deploy import all_boards, build_firmware, find_board
from kktgen.deploy.board import MemoryRegion
from kktgen.deploy.firmware import build_project
from kktgen.deploy.harness_sources import solver_digest
from kktgen.deploy.portable import image
from kktgen.deploy.ram import EXCEPTION_BYTES, HARNESS_STACK_BYTES, check_ram
from kktgen.deploy.toolchain import arm_compiler
from kktgen.errors import InputError, LimitError, ToolError
from kktgen.native import host_compiler
from kktgen.problem import load_problem
from kktgen.targets.emulator.sim import SimTarget, simulated_port
from kktgen.targets.host import HostTarget
from kktgen.targets.serial.link import Link

BOARD = find_board("nucleo_f446re")
POINTS = np.array([[0.1, 7.3], [-2.7, 40.0], [1e-40, 3.0]])
DUFFING = str(DATA / "control" / "duffing.toml")
FORBIDDEN = re.compile(r"__aeabi_(c?d|\w+2d$)|__\w+df\w*\d?$|.*(alloc|sbrk)|_?free(_r)?$")

# Each Python that PlatformIO starts imports this, and so records and refuses any use of the network.
NO_NETWORK = """
import pathlib, sys
def hook(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        pathlib.Path(__file__).with_name("attempt").write_text(repr(arguments))
        raise OSError("no network")
sys.addaudithook(hook)
pathlib.Path(__file__).with_name("watched").touch()
"""


@pytest.fixture(params=["gcc", "zig"])
def toolchain(request):
    if request.param == "gcc":
        require_tool("arm-none-eabi-gcc")
    return request.param


@pytest.fixture
def offline(tmp_path, monkeypatch):
    folder = tmp_path / "watch"
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(NO_NETWORK)
    monkeypatch.setenv("PYTHONPATH", str(folder))
    yield
    assert (folder / "watched").exists() and not (folder / "attempt").exists()


@pytest.fixture
def bare_path(tmp_path, monkeypatch):
    """A PATH with nothing on it."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.delenv("CC", raising=False)
    return tmp_path / "bin"


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def forbidden(firmware):
    return [name for name in image.symbols(firmware.elf) if FORBIDDEN.match(name)]


@pytest.mark.parametrize("board", all_boards(), ids=lambda board: board.name)
def test_every_board_builds_with_both_compilers_and_gives_the_bits_of_the_host(board, toolchain):
    library = toy_library()
    firmware = build_firmware(library, board, toolchain=toolchain)
    assert firmware.compiler.startswith(toolchain)
    target = SimTarget(library, firmware)
    answers = target.solve_batch(POINTS)
    assert (target.link.hello.solver, target.link.hello.build) == (solver_digest(library), firmware.build)
    _, room = target.link.stack()
    assert 4 <= room - (board.ram.size - firmware.ram_bytes - HARNESS_STACK_BYTES) <= 80
    assert answers.variables.tobytes() == HostTarget(library).solve_batch(POINTS).variables.tobytes()
    assert not forbidden(firmware)


def test_the_duffing_image_holds_no_double_precision_routine_and_no_allocator(toolchain):
    from kktgen.codegen import generate

    firmware = build_firmware(generate(load_problem(DUFFING)), BOARD, toolchain=toolchain)
    assert "duffing_solve" in image.symbols(firmware.elf)
    assert not forbidden(firmware)
    assert firmware.solver_ram_bytes == 0


def test_sizes_tell_the_solver_from_the_rest_and_doubles_are_seen(toolchain):
    extra = """
    static const float table[1000] = {1, 2, 3};
    static float memory[50] = {10}, zeros[100];
    const float unused[5000] = {1};"""
    body = """
    const int i = (int)params[0];
    vars[0] = (memory[i] += table[i]) + (zeros[i] += 1);
    *cost = (float)((double)params[1] * 0.1);
    return 0;"""
    library = toy_library(body, extra=extra)
    board = find_board("mps2_an385")
    plain, large = (build_firmware(one, board, toolchain=toolchain) for one in (toy_library(), library))
    assert (plain.solver_ram_bytes, large.solver_ram_bytes) == (0, 600)
    assert 4200 < large.solver_flash_bytes < 9000
    assert large.flash_bytes == large.bin.stat().st_size
    rest = [firmware.flash_bytes - firmware.solver_flash_bytes for firmware in (plain, large)]
    assert rest[0] == pytest.approx(rest[1], abs=32) and rest[0] > 2000
    assert "__aeabi_dmul" in forbidden(large)
    assert SimTarget(library, large).solve([0, 0]).variables[0] == 12  # start-up has set the data and the bss


def test_the_binary_is_what_objcopy_writes(tmp_path):
    library = toy_library("vars[0] = ++count; *cost = 0; return 0;", extra="static float count = 5;")
    firmware = build_firmware(library, BOARD)
    subprocess.run(
        [require_tool("arm-none-eabi-objcopy"), "-Obinary", firmware.elf, tmp_path / "bin"], check=True
    )
    assert (tmp_path / "bin").read_bytes() == firmware.bin.read_bytes()


def test_concurrent_builds_share_one_entry_and_a_damaged_one_is_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("KKTGEN_CACHE_DIR", str(tmp_path / "my cäche"))
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: build_firmware(toy_library(), BOARD), range(2))
    assert first == second
    assert len(list(first.elf.parents[1].iterdir())) == 1
    whole, written = first.elf.read_bytes(), first.elf.stat().st_mtime_ns
    assert build_firmware(toy_library(), BOARD).elf.stat().st_mtime_ns == written
    first.elf.write_bytes(whole[:100])
    assert build_firmware(toy_library(), BOARD).elf.read_bytes() == whole


def test_an_image_too_large_for_the_board_is_refused_with_both_sizes(toolchain):
    small = dataclasses.replace(BOARD, flash=MemoryRegion(BOARD.flash.origin, 1024))
    needed = build_firmware(toy_library(), BOARD, toolchain=toolchain).flash_bytes
    with pytest.raises(LimitError, match="bytes of flash, and nucleo_f446re has 1,024") as refusal:
        build_firmware(toy_library(), small, toolchain=toolchain)
    stated = int(re.search(r"about ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert stated == needed


def test_the_least_ram_that_is_accepted_holds_the_deepest_solve():
    library = toy_library("volatile float deep[250]; deep[0] = 3; vars[0] = *cost = deep[0]; return 0;")

    def with_ram(size):
        return dataclasses.replace(BOARD, ram=MemoryRegion(BOARD.ram.origin, size))

    firmware = build_firmware(library, with_ram(1024))
    figures = r"about ([\d,]+) bytes of RAM, and nucleo_f446re has 1,024: (\d+) are static.* up to ([\d,]+) "
    with pytest.raises(LimitError, match=figures) as refusal:
        check_ram(library, firmware)
    needed, static, stack = (int(n.replace(",", "")) for n in re.search(figures, str(refusal.value)).groups())
    assert (static, needed) == (firmware.ram_bytes, static + stack + HARNESS_STACK_BYTES + EXCEPTION_BYTES)
    with pytest.raises(LimitError):
        check_ram(library, dataclasses.replace(firmware, board=with_ram(needed - 1)))
    tight = build_firmware(library, with_ram(needed))
    check_ram(library, tight)
    target = SimTarget(library, tight)
    assert target.solve([0, 0]).cost == 3
    assert 1000 <= target.stack_bytes() == stack


def test_a_compilers_complaint_is_shown():
    with pytest.raises(ToolError, match=r"building for nucleo_f446re failed:(.|\n)*toy\.c.*no_such_name"):
        build_firmware(toy_library("return no_such_name;"), BOARD)


@pytest.mark.parametrize("name", ["mps2_an385+ram", "nucleo_h743zi"])
def test_platformio_builds_the_bytes_that_the_emulators_run(name, toolchain, tmp_path, monkeypatch):
    monkeypatch.setenv("PLATFORMIO_BUILD_FLAGS", "-no-such-flag")  # meant for the user's other projects
    board = find_board(name)
    built = build_project(tmp_path, toy_library(), board, toolchain)
    assert (
        built.bin.read_bytes() == build_firmware(toy_library(), board, toolchain=toolchain).bin.read_bytes()
    )


def test_a_moved_project_builds_with_plain_pio_run(tmp_path, offline):
    first, moved = tmp_path / "my project", tmp_path / "moved (ü) & more"
    firmware = build_project(first, toy_library(), BOARD)
    binary = firmware.bin.relative_to(first)
    assert firmware.bin.read_bytes() == build_firmware(toy_library(), BOARD).bin.read_bytes()
    first.rename(moved)
    expected = (moved / binary).read_bytes()
    shutil.rmtree(moved / ".pio" / "build")
    settings = {
        "PLATFORMIO_CORE_DIR": str(tmp_path / "core"),
        "PLATFORMIO_SETTING_ENABLE_TELEMETRY": "no",
        "PLATFORMIO_DISABLE_UPGRADE_CHECK": "true",
    }

    def pio_run():
        command = [sys.executable, "-m", "platformio", "run"]
        done = subprocess.run(command, cwd=moved, env=os.environ | settings, capture_output=True)
        assert done.returncode == 0, done.stderr
        assert b"warning" not in done.stderr

    source = moved / "src" / "solver" / "toy.c"
    source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))  # as Git does on Windows
    pio_run()
    assert (moved / binary).read_bytes() == expected

    source.write_text(source.read_text().replace("+ 1.0f", "+ 2.0f"))
    pio_run()
    edited = Link(simulated_port(dataclasses.replace(firmware, bin=moved / binary))).hello
    assert edited.fingerprint == toy_library().fingerprint
    assert edited.solver != solver_digest(toy_library()) and edited.build != firmware.build


def test_zig_serves_for_the_board_and_the_host_where_there_is_no_compiler(tmp_path, bare_path, offline):
    script(bare_path / "cc", "exit 1")  # as on a Mac without the command-line tools
    script(bare_path / "arm-none-eabi-gcc", "echo libc.a")  # as on Debian without newlib
    assert host_compiler()[:2] == (str(arm_compiler().path), "cc")
    with pytest.raises(ToolError, match="has no C library"):
        arm_compiler("gcc")
    firmware = build_project(tmp_path / "my project", toy_library(), BOARD)
    assert firmware.compiler.startswith("zig")
    on_board = SimTarget(toy_library(), firmware).solve_batch(POINTS)
    assert HostTarget(toy_library()).solve_batch(POINTS).variables.tobytes() == on_board.variables.tobytes()


def test_zig_is_given_a_cache_where_there_is_no_home(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"KKTGEN_CACHE_DIR": str(tmp_path), "HOME": str(tmp_path / "absent")})
    (tmp_path / "a.c").write_text("int a;\n")
    subprocess.run([arm_compiler("zig").path, "cc", "-c", "a.c"], cwd=tmp_path, env=os.environ, check=True)
    assert list((tmp_path / "zig").iterdir())


def test_build_prints_sizes_and_a_missed_limit_leaves_the_project_alone(tmp_path, capsys):
    command = ["build", DUFFING, "-o", str(tmp_path / "out")]
    assert main([*command, "--board", "nucleo_f446re"]) == 0
    printed = capsys.readouterr().out
    solver, whole = re.search(r"flash +solver ([\d,]+) bytes, whole image ([\d,]+)", printed).groups()
    solver, whole = (int(number.replace(",", "")) for number in (solver, whole))
    assert 1000 < solver < whole == (tmp_path / "out/.pio/build/hil/firmware.bin").stat().st_size
    assert re.search(r"RAM +solver 0 bytes", printed)

    assert main(["build", DUFFING, "--max-flash", str(solver)]) == 0
    assert main([*command, "--toolchain", arm_compiler().kind, "--max-flash", str(solver - 1)]) == 1
    assert f"takes {solver:,} bytes of flash" in capsys.readouterr().err
    assert "custom_toolchain = auto" in (tmp_path / "out/platformio.ini").read_text()


def test_a_project_is_not_written_over_the_users_own(tmp_path):
    (tmp_path / "platformio.ini").write_text("[env:mine]\n")
    with pytest.raises(InputError, match=r"platformio\.ini is in the way"):
        build_project(tmp_path, toy_library(), BOARD)
    assert [path.name for path in tmp_path.iterdir()] == ["platformio.ini"]


def test_a_folder_that_scons_would_misread_is_refused_untouched(tmp_path):
    with pytest.raises(InputError, match=r"holds a \$"):
        build_project(tmp_path / "a$b", toy_library(), BOARD)
    assert not list(tmp_path.iterdir())


def test_doctor_passes_with_only_what_pip_installs(bare_path, monkeypatch, capsys):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"ok +ARM compiler +zig", printed)
    assert re.search(r"absent +QEMU .*Install qemu-system-arm", printed)

    monkeypatch.setattr("kktgen.deploy.toolchain.find_compiler", lambda wanted: None)
    assert main(["doctor"]) == 3
    assert re.search(r"MISSING +ARM compiler .*pip install ziglang", capsys.readouterr().out)
