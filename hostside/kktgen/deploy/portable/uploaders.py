"""Three ways to get a binary into a board: its USB drive, OpenOCD and pyOCD."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import string
import subprocess
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PROTOCOLS = ("drive", "openocd", "pyocd")
UPLOADER_VARIABLE = "KKTGEN_UPLOADER"
PROBE_VARIABLE = "KKTGEN_PROBE"
"""The USB serial number of the debug probe to use, where several are plugged in."""
PROGRAM_VARIABLE = "KKTGEN_UPLOADER_PATH"
"""The uploader that kktgen found, so that PlatformIO, whose PATH differs, runs no other."""
BENCH_VARIABLE = "KKTGEN_BENCH"
"""A folder. Where it is set, no uploader, drive or serial device outside it is used, so that tests reach only
their own stand-ins."""

_ADVICE = {
    "drive": "plug the board in, and open its drive once in the file manager so that it is mounted",
    "openocd": "install OpenOCD with the system's package manager",
    "pyocd": "`pip install pyocd`",
}
TOOL_SECONDS = 180.0
DRIVE_SECONDS = 5.0
"""The probe takes the file and mounts the drive anew. Its verdict can be read only after that."""


class UploadError(Exception):
    """The message says what to do."""


def on_bench(path: str | Path) -> bool:
    bench = os.environ.get(BENCH_VARIABLE)
    return not bench or (
        Path(path).is_absolute() and Path(path).resolve().is_relative_to(Path(bench).resolve())
    )


def off_bench(what: object) -> str:
    return f"{what} is not used, as it lies outside {BENCH_VARIABLE}={os.environ[BENCH_VARIABLE]}"


@dataclass(frozen=True)
class Drive:
    """The drive of an ST-LINK, which programs any binary that is copied to it."""

    folder: Path
    name = "drive"

    def __str__(self) -> str:
        return f"the drive {self.folder}"

    def upload(self, binary: Path) -> None:
        if not on_bench(self.folder):
            raise UploadError(off_bench(self))
        copy, verdict = self.folder / binary.name, self.folder / "FAIL.TXT"
        try:
            with copy.open("wb") as stream:
                stream.write(binary.read_bytes())
                stream.flush()
                os.fsync(stream.fileno())  # or the system may keep it in its cache for half a minute
        except OSError as error:
            raise UploadError(f"cannot copy to {self}: {error.strerror}") from None
        deadline = time.monotonic() + DRIVE_SECONDS
        while time.monotonic() < deadline:
            if not os.path.exists(copy):  # noqa: PTH110 (Path.exists raises while the drive is away)
                with contextlib.suppress(OSError):
                    said = verdict.read_text(errors="replace").strip()
                    raise UploadError(f"{self} refused the image: {said}")
                if os.path.isdir(self.folder):  # noqa: PTH112
                    return
            time.sleep(0.05)
        # Linux often goes on showing the file. The handshake tells whether it was taken.


@dataclass(frozen=True)
class UploadTool:
    """An uploader that runs in the binary's folder, so that no path needs its kind of quoting."""

    name: str
    command: tuple[str, ...]
    hint: str

    def __str__(self) -> str:
        return self.name

    def upload(self, binary: Path) -> None:
        if not on_bench(self.command[0]):
            raise UploadError(off_bench(self.command[0]))
        try:
            status = subprocess.run(
                self.command, cwd=binary.parent, stdin=subprocess.DEVNULL, timeout=TOOL_SECONDS
            ).returncode
        except subprocess.TimeoutExpired:
            raise UploadError(f"{self} did not finish in {TOOL_SECONDS:g} s") from None
        except OSError as error:
            raise UploadError(f"cannot run {self}: {error.strerror}") from None
        if status != 0:
            raise UploadError(f"{self} failed with status {status}. {self.hint}")


def advice_for(name: str, manifest: Mapping[str, Any] | None = None) -> str:
    """How to get an uploader, for the board of this manifest or for any."""
    if name != "pyocd":
        return _ADVICE[name]
    if manifest is None:
        return f"{_ADVICE[name]}, and for most chips a pack, which `kktgen doctor --board` names"
    return (
        f"{_ADVICE[name]}, and if it lacks the chip `pyocd pack install {manifest['debug']['pyocd_target']}`"
    )


def _volumes() -> dict[Path, str]:
    """The label of each mounted drive."""
    if sys.platform == "win32":
        import ctypes

        kernel, label, found = ctypes.windll.kernel32, ctypes.create_unicode_buffer(261), {}
        for root in (f"{letter}:\\" for letter in string.ascii_uppercase):
            removable = kernel.GetDriveTypeW(root) == 2
            if removable and kernel.GetVolumeInformationW(root, label, len(label), None, None, None, None, 0):
                found[Path(root)] = label.value
        return found
    try:
        return mounted_volumes(Path("/proc/mounts").read_text(errors="replace"))
    except OSError:
        return {folder: folder.name for folder in Path("/Volumes").glob("*")}


def mounted_volumes(table: str) -> dict[Path, str]:
    """From Linux's table of mounts. A desktop names the folder after the label."""
    rows = [line.split() for line in table.splitlines()]
    names = [row[1] for row in rows if len(row) > 2 and row[2] in ("vfat", "msdos")]
    folders = [Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), name)) for name in names]
    return {folder: folder.name for folder in folders}


def find_drives(label: str) -> list[Path]:
    """ST's labels are NODE_F446RE, NOD_G474RE and the like."""
    pattern = re.compile(rf"(NODE?_)?{re.escape(label)}", re.IGNORECASE)
    return sorted(folder for folder, name in _volumes().items() if pattern.match(name) and on_bench(folder))


def find_program(name: str) -> str | None:
    """On PATH, or beside this Python, where pip puts pyOCD."""
    found = shutil.which(name) or shutil.which(name, path=Path(sys.executable).parent)
    return str(Path(found).absolute()) if found and on_bench(Path(found).absolute()) else None


def _drive(manifest: Mapping[str, Any], named: str | None) -> Drive | None:
    if named:
        if not Path(named).is_dir():
            raise UploadError(f"the drive {named} is not a folder")
        return Drive(Path(named).absolute())
    drives = find_drives(manifest["upload"]["drive_label"])
    if len(drives) > 1:
        raise UploadError(f"several boards are mounted: {', '.join(map(str, drives))}. Name one with --drive")
    return Drive(drives[0]) if drives else None


def openocd_setup(debug: Mapping[str, str]) -> list[str]:
    """A version that is older than the board's script may still know its chip, behind an ST-LINK."""
    board = f"board/{debug['openocd_board']}.cfg"
    if "openocd_target" not in debug:
        return ["-f", board]
    chip = (
        "source [find interface/stlink.cfg]; transport select hla_swd; "
        f"source [find target/{debug['openocd_target']}.cfg]; reset_config srst_only"
    )
    return ["-c", f"if {{[catch {{find {board}}}]}} {{{chip}}} else {{source [find {board}]}}"]


def _program(
    manifest: Mapping[str, Any], name: str, probe: str | None, path: str | None
) -> UploadTool | None:
    path = path or find_program(name)
    if path is None:
        return None
    origin = f"{int(str(manifest['kktgen']['flash_origin']), 0):#010x}"
    if probe and not re.fullmatch(r"[\w.:-]+", probe):
        raise UploadError(f"{probe!r} is not the serial number of a probe")
    hint = "Is the board plugged in, and held by no debugger?"
    if name == "openocd":
        words = openocd_setup(manifest["debug"])
        words += ["-c", f"adapter serial {probe}"] if probe else []
        words += ["-c", f"program firmware.bin verify reset exit {origin}"]
    else:
        target = manifest["debug"]["pyocd_target"]
        hint += f" If pyOCD does not know the chip, run `pyocd pack install {target}`."
        words = ["flash", "--no-wait", "--target", target]
        words += ["--uid", probe] if probe else []
        words += ["--base-address", origin, "firmware.bin"]
    return UploadTool(name, (path, *words), hint)


def choose(
    manifest: Mapping[str, Any],
    wanted: str = "auto",
    *,
    drive: str | None = None,
    probe: str | None = None,
    program: str | None = None,
) -> Drive | UploadTool:
    """The wanted uploader, or with `auto` the first of the board's that is at hand. `program` is its path."""
    offered = list(manifest["upload"].get("protocols", ()))
    if not offered:
        raise UploadError("the board's manifest names no uploader under upload.protocols")
    if wanted == "auto" and drive:
        wanted = "drive"
    if wanted != "auto" and wanted not in offered:
        raise UploadError(f"the board has no uploader {wanted}, only {', '.join(offered)}")
    names = offered if wanted == "auto" else [wanted]
    advice = {name: advice_for(name, manifest) for name in names}
    for name in names:
        if name == "drive" and probe and not drive:
            advice[name] = "several boards are plugged in, so name the drive of this one with --drive"
        elif (
            found := _drive(manifest, drive) if name == "drive" else _program(manifest, name, probe, program)
        ):
            return found
    raise UploadError("no uploader is at hand." + "".join(f"\n  {name}: {advice[name]}" for name in names))
