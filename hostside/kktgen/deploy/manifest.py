"""Read a board's manifest: PlatformIO's JSON, with a `kktgen` section."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from kktgen.deploy.board import DEFAULT_BAUD, Arduino, Board, MemoryRegion, QemuMachine
from kktgen.deploy.portable.compilers import CORES
from kktgen.deploy.portable.uploaders import PROTOCOLS
from kktgen.errors import InputError
from kktgen.paths import FIRMWARE
from kktgen.problem.reading.text import read_text

PORTS = FIRMWARE / "ports"
ARDUINO_PORT = PORTS / "arduino.cpp"
NAME = r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}"
"""Safe in C, in platformio.ini and as a folder, and short enough for the handshake."""

_WORD = r"[A-Za-z0-9_][A-Za-z0-9_./-]*"
_IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
_KEYS = ("port", "flash_origin", "ram_origin", "baud", "defines", "model", "qemu", "arduino", "tested")
_UPLOADER_KEYS = {
    "drive": "upload.drive_label",
    "openocd": "debug.openocd_board",
    "pyocd": "debug.pyocd_target",
}
_STM32_DEFINES = {
    "KKT_HSE_HZ": (2**32 - 1, "the external clock in hertz, or 0 for none"),
    "KKT_HSE_BYPASS": (1, "1 for an external clock signal, or 0 for a crystal"),
}
_PORT_DEFINES = {
    "mps2.c": {"KKT_UART_BASE": (2**32 - 1, "the address of the UART")},
    "stm32f4.c": {**_STM32_DEFINES, "KKT_VOS": (3, "PWR_CR.VOS for the chip's highest voltage, up to 3")},
    "stm32g4.c": _STM32_DEFINES,
    "stm32h7.c": _STM32_DEFINES,
}
"""The numbers that each shipped port needs, with the highest value and the meaning of each."""
_REQUIRED: Any = object()


class _ManifestReader:
    """Values by dotted key. Each complaint names the file and the key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.data = json.loads(read_text(path), object_pairs_hook=self._unique)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {error.lineno}, column {error.colno}: {error.msg}. "
                "A manifest is strict JSON: no comments, no trailing commas, and hexadecimal only in quotes."
            ) from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}: this is not a board's manifest") from None
        if not isinstance(self.data, dict):
            raise InputError(f"{path}: expected a JSON object")

    def _unique(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise self.error(key, "is given twice")
            table[key] = value
        return table

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.path}: {key} {cause}")

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        section, _, name = key.rpartition(".")
        table = self.table(section) if section else self.data
        if name not in table and default is _REQUIRED:
            raise self.error(key, "is missing")
        return table.get(name, default)

    def table(self, key: str, known: Collection[str] | None = None) -> dict[str, Any]:
        table = self.get(key, {})
        if not isinstance(table, dict):
            raise self.error(key, "must be an object in braces")
        for name in table:
            if known is not None and name not in known:
                raise self.error(f"{key}.{name}", f"is not a key.{_nearest(name, known)}")
        return table

    def items(self, key: str) -> list[Any]:
        items = self.get(key, [])
        if not isinstance(items, list):
            raise self.error(key, "must be a list")
        return items

    def text(self, key: str, default: Any = _REQUIRED, pattern: str = r"[^\x00-\x1f]+") -> Any:
        value = self.get(key, default)
        if value is not default and not (isinstance(value, str) and re.fullmatch(pattern, value)):
            raise self.error(key, f"cannot be {json.dumps(value)}")
        return value

    def choice(self, key: str, value: Any, choices: Collection[str]) -> str:
        if not isinstance(value, str) or value not in choices:
            raise self.error(key, f"cannot be {json.dumps(value)}.{_nearest(str(value), choices)}")
        return value

    def number(self, key: str, least: int = 1, default: Any = _REQUIRED) -> int:
        return self.whole(key, self.get(key, default), least)

    def whole(self, key: str, value: Any, least: int = 0) -> int:
        """JSON has no hexadecimal, and PlatformIO writes a clock as "180000000L"."""
        number = _whole(value)
        if number is None or not least <= number < 2**32:
            raise self.error(key, f"must be a whole number from {least} to 2^32 - 1, not {json.dumps(value)}")
        return number


def _whole(value: Any) -> int | None:
    if isinstance(value, str) and (
        match := re.fullmatch(r"(0x[0-9a-f]+|0|[1-9][0-9]{0,19})u?l?", value.lower())
    ):
        return int(match[1], 0)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if type(value) is int else None


def _nearest(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else f" Choose from {', '.join(choices)}."


def _defines(reader: _ManifestReader) -> dict[str, int | str]:
    defines: dict[str, int | str] = {}
    for name, value in reader.table("kktgen.defines").items():
        if not re.fullmatch(_IDENTIFIER, name):
            raise reader.error("kktgen.defines", f"has {json.dumps(name)}, which is not a C name")
        is_name = isinstance(value, str) and re.fullmatch(_IDENTIFIER, value)
        defines[name] = value if is_name else reader.whole(f"kktgen.defines.{name}", value)
    return defines


def _usb_ids(reader: _ManifestReader) -> tuple[tuple[int, int], ...]:
    pairs = reader.items("build.hwids")
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise reader.error("build.hwids", 'must hold pairs such as ["0x0483", "0x374B"]')
    return tuple((reader.whole("build.hwids", a), reader.whole("build.hwids", b)) for a, b in pairs)


def _port(reader: _ManifestReader) -> Path:
    name = reader.text("kktgen.port", pattern=r".*\.c")
    for folder in (reader.path.parent, PORTS):
        if (folder / name).is_file():
            return (folder / name).absolute()
    shipped = ", ".join(path.name for path in sorted(PORTS.glob("*.c")) if not path.name.startswith("kkt_"))
    raise reader.error("kktgen.port", f"is {name}, which is neither beside the manifest nor one of {shipped}")


def _check_port_defines(reader: _ManifestReader, port: Path) -> None:
    needed, given = _PORT_DEFINES.get(port.name, {}) if port.parent == PORTS else {}, _defines(reader)
    if missing := [f"{name} ({meaning})" for name, (_, meaning) in needed.items() if name not in given]:
        raise reader.error("kktgen.defines", f"lacks what {port.name} needs: {', '.join(missing)}")
    for name, (highest, meaning) in needed.items():
        if isinstance(value := given[name], str) or value > highest:
            raise reader.error(f"kktgen.defines.{name}", f"cannot be {json.dumps(value)}: it is {meaning}")


def _qemu(reader: _ManifestReader, clock_hz: int) -> QemuMachine | None:
    if not reader.table("kktgen.qemu", ("machine", "icount_shift", "serial")):
        return None
    shift, serial = reader.number("kktgen.qemu.icount_shift", 0), reader.number("kktgen.qemu.serial", 0, 0)
    if max(shift, serial) > 10:
        raise reader.error("kktgen.qemu", "takes at most 10 for icount_shift and for serial")
    return QemuMachine(reader.text("kktgen.qemu.machine", pattern=_WORD), shift, serial, clock_hz)


def _bare_metal(reader: _ManifestReader) -> dict[str, Any]:
    for protocol in reader.items("upload.protocols"):
        reader.text(_UPLOADER_KEYS[reader.choice("upload.protocols", protocol, PROTOCOLS)], pattern=_WORD)
    reader.text("debug.openocd_target", None, pattern=_WORD)
    cpu, fpu = reader.choice("build.cpu", reader.get("build.cpu"), CORES), reader.get("build.fpu", None)
    if fpu is not None and fpu not in CORES[cpu]:
        choices = " or ".join(CORES[cpu]) or "none, so leave the key out"
        raise reader.error("build.fpu", f"cannot be {json.dumps(fpu)}: a {cpu} has {choices}")
    clock_hz = reader.number("build.f_cpu")
    flash = MemoryRegion(reader.number("kktgen.flash_origin", 0), reader.number("upload.maximum_size"))
    ram = MemoryRegion(reader.number("kktgen.ram_origin", 0), reader.number("upload.maximum_ram_size"))
    if max(flash.origin, ram.origin) < min(sum(flash), sum(ram)):
        raise reader.error("kktgen.ram_origin", "makes the RAM overlap the flash")
    port = _port(reader)
    _check_port_defines(reader, port)
    return {
        "port": port,
        "cpu": cpu,
        "fpu": fpu,
        "clock_hz": clock_hz,
        "flash": flash,
        "ram": ram,
        "model": reader.text("kktgen.model", None),
        "qemu": _qemu(reader, clock_hz),
    }


def _arduino(reader: _ManifestReader) -> dict[str, Any]:
    reader.table("kktgen.arduino", ("platform", "board"))
    # A name, a version or a URL, with nothing that platformio.ini would expand or cut as a comment.
    platform = reader.text("kktgen.arduino.platform", pattern=r"(?!.*(\$\{| [;#]))[^\x00-\x1f]+")
    return {
        "port": ARDUINO_PORT,
        "arduino": Arduino(platform, reader.text("kktgen.arduino.board", pattern=NAME)),
    }


def read_manifest(path: Path) -> Board:
    """The board is named after the file."""
    reader = _ManifestReader(path)
    if not re.fullmatch(NAME, path.stem):
        raise InputError(f"{path}: the file names the board, so use up to 48 letters, digits, _ and -")
    section = reader.table("kktgen", _KEYS)
    if not section:
        raise reader.error("kktgen", "is missing. For a board of PlatformIO's, write arduino:PLATFORM/BOARD")
    return Board(
        name=path.stem,
        title=reader.text("name", path.stem),
        tested=reader.text("kktgen.tested", "not stated"),
        baud=reader.number("kktgen.baud", default=DEFAULT_BAUD),
        usb_ids=_usb_ids(reader),
        defines=_defines(reader),
        path=path,
        manifest=reader.data,
        **(_arduino(reader) if "arduino" in section else _bare_metal(reader)),
    )
