"""The two digests that a firmware reports: of its solver's source, and of the whole build.

They are written into the image after the link, so they also hold for a project that was edited, or moved
to a computer with another compiler.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection

DIGEST_BYTES = 8
_SYMBOL = "kkt_identity"


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=DIGEST_BYTES).digest()


def text_digest(files: Mapping[str, str]) -> bytes:
    """Of text by file name."""
    return _digest(json.dumps(sorted(files.items())).encode())


def folder_digest(folder: Path) -> bytes:
    """Of the C files in a folder, whatever their line ends."""
    paths = folder.glob("[!.]*.[ch]")
    return text_digest({path.name: path.read_text(encoding="utf-8", errors="replace") for path in paths})


def _seek(stream: BinaryIO) -> bool:
    """Go to the digests, if the image has them."""
    file = ELFFile(stream)
    table = file.get_section_by_name(".symtab")
    symbols = table.get_symbol_by_name(_SYMBOL) if isinstance(table, SymbolTableSection) else None
    if symbols:
        section = file.get_section(symbols[0]["st_shndx"])
        stream.seek(section["sh_offset"] + symbols[0]["st_value"] - section["sh_addr"])
    return bool(symbols)


def _write(elf: Path, digests: bytes) -> None:
    with elf.open("r+b") as stream:
        if _seek(stream):  # a user may have put a program of their own in the place of the HIL firmware
            stream.write(digests)


def stamp(elf: Path, solver: bytes, contents: Callable[[Path], bytes]) -> None:
    """The build's digest is that of the flash's `contents`, with zeros in its own place."""
    _write(elf, solver + bytes(DIGEST_BYTES))
    _write(elf, solver + _digest(contents(elf)))


def stamped_build(elf: Path) -> bytes:
    with elf.open("rb") as stream:
        return stream.read(2 * DIGEST_BYTES)[DIGEST_BYTES:] if _seek(stream) else b""
