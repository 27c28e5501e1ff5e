"""Manifests, the list of boards, and boards of the user's own."""

import json

import numpy as np
import pytest
from support.toy_solvers import toy_library

from kktgen.cli.main import main
from kktgen.deploy import all_boards, build_firmware, find_board
from kktgen.deploy.pio import build_failure
from kktgen.errors import InputError
from kktgen.paths import BOARDS, FIRMWARE
from kktgen.targets.emulator.chips import make_chip
from kktgen.targets.emulator.sim import SimTarget
from kktgen.targets.opening import parse_target


def manifest(folder, changes=None, name="mine", base="nucleo_f446re"):
    """A shipped manifest with changes by dotted key. None removes a key."""
    data = json.loads((BOARDS / f"{base}.json").read_text())
    for key, value in (changes or {}).items():
        *sections, last = key.split(".")
        table = data
        for section in sections:
            table = table[section]
        table[last] = value
        if value is None:
            del table[last]
    path = folder / f"{name}.json"
    path.write_text(json.dumps(data, indent=1))
    return path


def test_boards_lists_each_with_how_far_it_is_tested(tmp_path, monkeypatch, capsys):
    manifest(tmp_path, {"kktgen.tested": None})
    monkeypatch.setenv("KKTGEN_BOARDS", str(tmp_path))
    assert main(["boards"]) == 0
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert len(all_boards()) == 11
    assert rows["mine"].endswith("not stated")
    assert all(rows[path.stem].endswith("no hardware") for path in BOARDS.glob("*.json"))
    assert "180 MHz" in rows["nucleo_f446re"] and "sim qemu" in rows["mps2_an505"]


def test_a_bad_manifest_is_named_and_hides_no_other_board(tmp_path, monkeypatch, capsys):
    manifest(tmp_path)
    manifest(tmp_path, {"build.cpu": "m4"}, name="broken")
    (tmp_path / "empty.json").touch()
    (tmp_path / "folder.json").mkdir()
    monkeypatch.setenv("KKTGEN_BOARDS", str(tmp_path))
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    for command, listed in (("boards", ["mine ", "nucleo_h743zi "]), ("doctor", ["PlatformIO"])):
        assert main([command]) == 2
        printed = capsys.readouterr()
        assert all(word in printed.out for word in listed) and "broken" not in printed.out
        assert all(word in printed.err for word in ("broken.json: build.cpu", "empty.json", "folder.json"))
    with pytest.raises(InputError, match="Did you mean host"):
        parse_target("hots")
    with pytest.raises(InputError, match=r"empty\.json, line 1"):
        parse_target("empty")


@pytest.mark.parametrize("base", [path.stem for path in sorted(BOARDS.glob("*.json"))])
def test_each_define_of_a_shipped_board_is_required_by_name(tmp_path, base):
    for name in find_board(base).defines:
        with pytest.raises(InputError, match=f"mine.json: kktgen.defines lacks .*{name}"):
            find_board(manifest(tmp_path, {f"kktgen.defines.{name}": None}, base=base))


def test_a_clock_that_the_port_refuses_is_an_error_of_the_manifest(tmp_path):
    board = find_board(manifest(tmp_path, {"build.f_cpu": 200_000_000}))
    with pytest.raises(InputError, match=r"mine.json does not suit stm32f4.c: .*48 to 180 MHz$"):
        build_firmware(toy_library(), board)
    for complaint in ('error: #error "too fast"', 'error: "too fast"'):  # GCC's form, and Zig's
        error = build_failure(board, "Building", f"src/port/port.c:60:2: {complaint}\n")
        assert isinstance(error, InputError) and str(error).endswith("stm32f4.c: too fast")


def test_a_users_board_takes_the_place_of_ours(tmp_path, monkeypatch):
    manifest(tmp_path, {"kktgen.baud": 9.216e5}, name="nucleo_f446re")
    monkeypatch.setenv("KKTGEN_BOARDS", str(tmp_path))
    assert find_board("nucleo_f446re").baud == 921600


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("NUCLEO-F446RE", "Did you mean nucleo_f446re"),
        ("g474", "Did you mean nucleo_g474re"),
        ("teensy41", "arduino:PLATFORM/BOARD"),
        ("arduino:teensy41", "as in arduino:teensy/teensy41"),
        ("arduino:teensy/x\nextra_scripts = a.py", "cannot read"),
        ("absent.json", "absent.json"),
    ],
)
def test_a_wrong_name_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        find_board(name)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"build.cpu": "cortex_m4"}, "build.cpu .*Did you mean cortex-m4"),
        ({"build.fpu": ["yes"]}, "build.fpu"),
        ({"build.cpu": "cortex-m3"}, "build.fpu .*cortex-m3"),
        ({"build.f_cpu": "fast"}, "build.f_cpu must be a whole number"),
        ({"build": 3}, "build must be an object"),
        ({"build.hwids": ["0x0483", "0x374B"]}, "build.hwids must hold pairs"),
        ({"upload.maximum_size": None}, "upload.maximum_size is missing"),
        ({"upload.maximum_size": True}, "upload.maximum_size must be"),
        ({"upload.protocols": ["jlink"]}, "upload.protocols .*drive, openocd, pyocd"),
        ({"debug.openocd_board": "a b"}, "debug.openocd_board"),
        ({"kktgen.flash_orgin": 0}, "Did you mean flash_origin"),
        ({"kktgen.port": "stm32f7.c"}, "neither beside the manifest nor one of mps2.c, stm32f4.c"),
        ({"kktgen.ram_origin": "0x08000400"}, "overlap"),
        ({"kktgen.defines": {"A": "1\n#error"}}, "kktgen.defines.A must be"),
        (
            {"kktgen.defines": None},
            "defines lacks what stm32f4.c needs: KKT_HSE_HZ .*KKT_HSE_BYPASS .*KKT_VOS",
        ),
        ({"kktgen.defines.KKT_HSE_HZ": "HSE_VALUE"}, "KKT_HSE_HZ cannot be .*in hertz"),
        ({"kktgen.defines.KKT_VOS": 4}, "KKT_VOS cannot be 4"),
        ({"kktgen.defines": {"A B": 1}}, "not a C name"),
        ({"kktgen.arduino": {"platform": "${sysenv.HOME}", "board": "a"}}, "kktgen.arduino.platform"),
        ({"kktgen": None}, "kktgen is missing"),
    ],
)
def test_a_bad_manifest_is_refused_with_its_file_and_key(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"mine.json: .*{message}"):
        find_board(manifest(tmp_path, changes))


@pytest.mark.parametrize(
    ("text", "message"),
    [('{\n"a": 1,,\n}', "line 2, column 8"), ("[]", "JSON object"), ('{"a": 1, "a": 2}', "a is given twice")],
)
def test_what_is_not_a_manifest_is_refused(tmp_path, text, message):
    (tmp_path / "mine.json").write_text(text)
    with pytest.raises(InputError, match=message):
        find_board(tmp_path / "mine.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_manifest_reads_the_same_however_it_was_saved(tmp_path, encoding):
    path = manifest(tmp_path, {"name": "Prüfstand"})
    clean = find_board(path)
    text = json.dumps(json.loads(path.read_text()), indent=1, ensure_ascii=False)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert find_board(path) == clean


def test_a_board_with_no_model_is_refused_by_the_emulator(tmp_path):
    with pytest.raises(InputError, match="no model of mine"):
        make_chip(find_board(manifest(tmp_path, {"kktgen.model": None})))


def test_a_users_port_and_its_header_run_on_a_core_that_no_shipped_board_has(tmp_path):
    folder = tmp_path / "my boards"
    folder.mkdir()
    (folder / "chip.h").write_text("#define KKT_UART_BASE 0x40004000\n")
    (folder / "chip.c").write_text('#include "chip.h"\n' + (FIRMWARE / "ports" / "mps2.c").read_text())
    changes = {"build.cpu": "cortex-m0plus", "kktgen.port": "chip.c", "kktgen.defines": None, "vendor": None}
    board = find_board(manifest(folder, changes, base="mps2_an385"))
    target = SimTarget(toy_library(), build_firmware(toy_library(), board))
    answers = target.solve_batch(np.array([[3.0, 2.0]]))
    assert target.link.hello.board == "mine"
    assert answers.variables.tolist() == [[7.0, 4.5]]
    assert answers.timing["cycles"][0] > 100  # from SysTick, and in software floating point
