"""What an ELF file puts into flash and RAM. It stands in for objcopy and size, which Zig lacks."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection


class Sizes(NamedTuple):
    flash: int
    ram: int


def binary(elf: Path) -> bytes:
    """The contents of the flash, from the lowest address that the image loads."""
    with elf.open("rb") as stream:
        file = ELFFile(stream)
        parts = {
            segment["p_paddr"] + section["sh_offset"] - segment["p_offset"]: section.data()
            for section in file.iter_sections()
            if section["sh_flags"] & SH_FLAGS.SHF_ALLOC and section["sh_type"] != "SHT_NOBITS"
            for segment in file.iter_segments("PT_LOAD")
            if section["sh_size"] and 0 <= section["sh_offset"] - segment["p_offset"] < segment["p_filesz"]
        }
    origin, image = min(parts), b""
    for address in sorted(parts):
        image = image.ljust(address - origin, b"\xff") + parts[address]
    return image


def sizes(elf: Path) -> Sizes:
    """The sum of the sections, of an image or of one object file. Initialised data counts in both."""
    with elf.open("rb") as stream:
        used = [s for s in ELFFile(stream).iter_sections() if s["sh_flags"] & SH_FLAGS.SHF_ALLOC]
    return Sizes(
        flash=sum(s["sh_size"] for s in used if s["sh_type"] != "SHT_NOBITS"),
        ram=sum(s["sh_size"] for s in used if s["sh_flags"] & SH_FLAGS.SHF_WRITE),
    )


def symbols(elf: Path) -> dict[str, int]:
    """The value of each symbol that the file defines."""
    with elf.open("rb") as stream:
        table = ELFFile(stream).get_section_by_name(".symtab")
        if not isinstance(table, SymbolTableSection):
            return {}
        return {
            symbol.name: symbol["st_value"]
            for symbol in table.iter_symbols()
            if symbol["st_shndx"] != "SHN_UNDEF" and symbol["st_info"]["type"] != "STT_FILE"
        }
