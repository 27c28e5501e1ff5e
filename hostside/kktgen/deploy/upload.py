"""Put a built image on a board, through `pio run -t upload`."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path

from kktgen.codegen.library import Library
from kktgen.deploy.board import Board
from kktgen.deploy.firmware import Firmware, write_project
from kktgen.deploy.pio import run_pio
from kktgen.deploy.portable import uploaders
from kktgen.deploy.project import BUILD_FOLDER, project_files
from kktgen.errors import InputError, ToolError

Uploader = uploaders.Drive | uploaders.UploadTool


def choose_uploader(
    board: Board, wanted: str | None = None, drive: Path | None = None, probe: str | None = None
) -> Uploader | None:
    """None for an Arduino board, whose platform has its own. `probe` is a USB serial number."""
    if board.arduino:
        if wanted or drive:
            raise InputError(f"{board.name} is uploaded by its platform: leave --uploader and --drive out")
        return None
    if not board.uploaders:
        instead = f" To run it in QEMU, use the target qemu:{board.name}." if board.qemu else ""
        raise InputError(f"{board.name} has no uploader under upload.protocols in its manifest.{instead}")
    if drive and wanted not in (None, "drive"):
        raise InputError(f"--drive does not go with --uploader {wanted}")
    if (wanted := "drive" if drive else wanted) and wanted not in board.uploaders:
        raise InputError(f"{board.name} has no uploader {wanted}, only {', '.join(board.uploaders)}")
    try:
        return uploaders.choose(board.manifest, wanted or "auto", drive=str(drive or ""), probe=probe)
    except uploaders.UploadError as error:
        raise ToolError(str(error)) from None


def upload(
    library: Library,
    firmware: Firmware,
    uploader: Uploader | None,
    *,
    port: str | None = None,
    probe: str | None = None,
) -> None:
    """A bare-metal board gets the very bytes of `firmware.bin`, which are those that `sim:` runs."""
    board, label = firmware.board, f"Uploading to {firmware.board.name}"
    if uploader is None:
        if not uploaders.on_bench(os.environ.get("PLATFORMIO_CORE_DIR", "")):  # it finds a board by itself
            raise ToolError(uploaders.off_bench(f"the platform of {board.name}"))
        project = firmware.elf.parents[len(BUILD_FOLDER.parts)]
        run_pio(project, board, label, ["-t", "upload", *(("--upload-port", port) if port else ())])
        return
    arguments = ["--disable-auto-clean", "-t", "nobuild", "-t", "upload"]
    program = uploader.command[0] if isinstance(uploader, uploaders.UploadTool) else ""
    variables = {uploaders.PROBE_VARIABLE: probe or "", uploaders.PROGRAM_VARIABLE: program}
    if isinstance(uploader, uploaders.Drive):
        arguments += ["--upload-port", str(uploader.folder)]
    variables[uploaders.UPLOADER_VARIABLE] = uploader.name
    with tempfile.TemporaryDirectory(prefix="kktgen-upload-") as scratch:
        project = Path(scratch)
        write_project(project, project_files(library, board))
        (project / BUILD_FOLDER).mkdir(parents=True)
        shutil.copy(firmware.bin, project / BUILD_FOLDER)
        run_pio(project, board, label, arguments, variables)
