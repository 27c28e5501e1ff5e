"""The Arduino port, built and uploaded by a stand-in platform whose small core runs on an emulated MPS2."""

import contextlib
import json

import pytest
from platformio.dependencies import get_core_dependencies
from platformio.project.config import ProjectConfig
from support import require_tool
from support.toy_solvers import toy_library

from kktgen.deploy import build_firmware, find_board
from kktgen.deploy.project import arduino_build, project_files
from kktgen.deploy.upload import upload
from kktgen.errors import InputError
from kktgen.targets.emulator.chips import make_chip
from kktgen.targets.emulator.machine import Machine
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.linked import LinkedTarget
from kktgen.targets.serial.ports import DevicePort
from kktgen.targets.serial.protocol import TimerKind

HEADER = """
#include <stddef.h>
#include <stdint.h>
#define F_CPU 25000000
#define UART ((volatile uint32_t *)0x40004000)
struct Port {
    void begin(uint32_t baud) { UART[4] = F_CPU / baud; UART[2] = 3; }
    int read() { return UART[1] & 2 ? (int)UART[0] : -1; }
    void write(const uint8_t *bytes, size_t count) { while (count--) UART[0] = *bytes++; }
    void flush() {}
};
extern Port Serial2;
uint32_t micros();
void setup();
void loop();
"""
CORE = """
#include "Arduino.h"
Port Serial2;
uint32_t micros() { return 0; }
extern "C" char __bss_start__[], __bss_end__[];
extern "C" void start() {
    for (volatile char *at = __bss_start__; at < __bss_end__; at++) *at = 0;
    setup();
    for (;;) loop();
}
__attribute__((section(".vectors"), used)) void *const vectors[] = {(void *)0x20008000, (void *)start};
"""
BUILDER = """
from SCons.Script import Default, DefaultEnvironment
env = DefaultEnvironment()
core = env.PioPlatform().get_dir() + "/core"
machine = ["-mthumb", "-mcpu=" + env.BoardConfig().get("build.cpu")]
layout = "-Wl,-estart,--section-start=.vectors=0,-Ttext=64,-Tdata=0x20000000"
env.Replace(
    CC="arm-none-eabi-gcc", CXX="arm-none-eabi-g++", LINK="$CC", PROGNAME="firmware", PROGSUFFIX=".elf",
    CCFLAGS=[*machine, "-Os", "-Wall", "-Wextra", "-Werror"], CXXFLAGS=["-fno-exceptions"], CPPPATH=[core],
    LINKFLAGS=[*machine, "-nostartfiles", layout],
)
env.BuildSources("$BUILD_DIR/core", core)
elf = env.BuildProgram()
env.AddPlatformTarget("upload", elf, 'arm-none-eabi-objcopy -Obinary $SOURCE "$UPLOAD_PORT"')
Default(elf)
"""


def install_platform(core, cpu):
    scons = {"name": "tool-scons", "version": get_core_dependencies()["tool-scons"].lstrip("~^=")}
    platform = {"name": "standin", "version": "1.0.0"}
    files = {
        "packages/tool-scons/package.json": scons,
        "packages/tool-scons/.piopm": {
            **scons,
            "type": "tool",
            "spec": {"owner": "platformio", "name": "tool-scons"},
        },
        "packages/tool-scons/scons.py": "from SCons.Script import main\nmain()\n",
        "platforms/standin/.piopm": {**platform, "type": "platform", "spec": {"name": "standin"}},
        "platforms/standin/platform.json": {
            **platform,
            "title": "",
            "frameworks": {"arduino": {"script": "empty.py"}},
        },
        "platforms/standin/empty.py": "",
        "platforms/standin/builder/main.py": BUILDER,
        "platforms/standin/core/Arduino.h": HEADER,
        "platforms/standin/core/core.cpp": CORE,
        "platforms/standin/boards/one.json": {
            **dict.fromkeys(["name", "url", "vendor"], "one"),
            "frameworks": ["arduino"],
            "build": {"cpu": cpu},
            "upload": {"maximum_size": 32768, "maximum_ram_size": 32768},
        },
    }
    for name, content in files.items():
        (core / name).parent.mkdir(parents=True, exist_ok=True)
        (core / name).write_text(content if isinstance(content, str) else json.dumps(content))


@pytest.mark.parametrize(
    ("cpu", "timer"), [("cortex-m3", TimerKind.DWT), ("cortex-m0plus", TimerKind.MICROS)]
)
def test_the_port_is_built_uploaded_and_answers(tmp_path, monkeypatch, cpu, timer):
    require_tool("arm-none-eabi-g++")
    install_platform(tmp_path / "core", cpu)
    monkeypatch.setenv("PLATFORMIO_CORE_DIR", str(tmp_path / "core"))
    monkeypatch.setenv("KKTGEN_CACHE_DIR", str(tmp_path / "cache"))
    section = {"arduino": {"platform": "standin", "board": "one"}, "defines": {"KKT_SERIAL": "Serial2"}}
    (tmp_path / "mine.json").write_text(json.dumps({"kktgen": section}))
    library = toy_library()
    firmware = build_firmware(library, find_board(tmp_path / "mine.json"))
    assert 0 < firmware.solver_flash_bytes < firmware.flash_bytes
    upload(library, firmware, None, port=str(tmp_path / "flash"))

    chip = find_board("mps2_an385")
    machine = Machine(chip, (tmp_path / "flash").read_bytes(), lambda: make_chip(chip))
    with contextlib.closing(Link(DevicePort(machine, "mine"))) as link:
        assert (link.hello.board, link.hello.clock_hz, link.hello.timer_kind) == ("mine", 25_000_000, timer)
        assert link.hello.build == firmware.build != arduino_build(library, firmware.board, ["-O1"])
        assert list(LinkedTarget(link, library.fingerprint, "mine").solve([3, 2]).variables) == [7, 4.5]


def test_a_board_of_another_platform_needs_no_manifest(tmp_path):
    board = find_board("arduino:teensy/teensy41")
    (tmp_path / "platformio.ini").write_text(project_files(toy_library(), board)["platformio.ini"])
    options = ProjectConfig(str(tmp_path / "platformio.ini")).items(env="hil", as_dict=True)
    assert (options["platform"], options["board"], options["framework"]) == (
        "teensy",
        "teensy41",
        ["arduino"],
    )
    assert "-ffp-contract=off" in options["build_src_flags"][0]
    with pytest.raises(InputError, match="leave --toolchain out"):
        build_firmware(toy_library(), board, toolchain="zig")
