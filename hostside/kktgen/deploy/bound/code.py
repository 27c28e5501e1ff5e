"""The Thumb code of an image, with the marks of firmware/solver/kkt_work.h if it was built with them."""

from __future__ import annotations

import bisect
import functools
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection

from kktgen.deploy.cycles import Instruction, decode, decode_matching
from kktgen.errors import CheckError

_MARK = re.compile(r"kkt_(grant|draw)\.(\d+)\.(\d+)\.\d+")
_MAPPING = re.compile(r"\$([atd])(\..*)?")


class NoBoundError(CheckError):
    """The analysis met something for which it has no proof."""


class Mark(NamedTuple):
    """Over a whole solve, the amounts of an account add up to zero or more."""

    account: int
    amount: int


class ImageCode:
    def __init__(self, elf: bytes) -> None:
        with io.BytesIO(elf) as stream:
            file = ELFFile(stream)
            name = ".solver" if file.has_section(".solver") else ".text"  # the first is in RAM
            text, table = file.get_section_by_name(name), file.get_section_by_name(".symtab")
            if text is None or not isinstance(table, SymbolTableSection):
                raise NoBoundError("the image has no symbols")
            self._origin, self._bytes = text["sh_addr"], text.data()
            index = file.get_section_index(name)
            symbols = [symbol for symbol in table.iter_symbols() if symbol["st_shndx"] == index]
        self.marks: dict[int, Mark] = {}
        self.functions: dict[str, int] = {}
        self._is_data: dict[int, bool] = {}
        for symbol in symbols:
            address = symbol["st_value"] & ~1
            if mark := _MARK.fullmatch(symbol.name):
                self.marks[address] = Mark(int(mark[2]), int(mark[3]) * (1 if mark[1] == "grant" else -1))
            elif mapping := _MAPPING.fullmatch(symbol.name):
                self._is_data[address] = mapping[1] != "t" and self._is_data.get(address, True)
            elif symbol["st_info"]["type"] == "STT_FUNC":
                self.functions[symbol.name] = address
        # The assembler may mark data again where it pads it.
        stretches = itertools.groupby(sorted(self._is_data), self._is_data.get)
        self._starts = [*(next(starts) for _, starts in stretches), self._origin + len(self._bytes)]
        self._names = sorted((address, name) for name, address in self.functions.items())
        self._entries = [address for address, _ in self._names] + self._starts[-1:]
        self._done: set[int] = set()
        self._decoded: dict[int, Instruction] = {}

    def place(self, address: int) -> str:
        entry, name = self._names[bisect.bisect_right(self._entries, address) - 1]
        return f"{name}+{address - entry:#x}"

    def _function(self, address: int) -> tuple[int, int]:
        after = bisect.bisect_right(self._entries, address)
        if not 0 < after < len(self._entries):
            raise NoBoundError(f"the solver runs code at {address:#x}, which is in no function")
        return self._entries[after - 1], self._entries[after]

    def _read(self, start: int, end: int) -> bytes:
        return bytes(self._bytes[start - self._origin : end - self._origin])

    def _decode(self, address: int) -> None:
        """The whole function, each stretch from its start: a cost depends on the instruction before."""
        entry, end = self._function(address)
        if entry not in self._done:
            self._done.add(entry)
            inner = self._starts[
                bisect.bisect_right(self._starts, entry) : bisect.bisect_left(self._starts, end)
            ]
            for start, stop in itertools.pairwise([entry, *inner, end]):
                if not self.data_from(start):
                    self._decoded |= {each.address: each for each in decode(self._read(start, stop), start)}

    def at(self, address: int) -> Instruction:
        self._decode(address)
        if address not in self._decoded:
            raise NoBoundError(f"{self.place(address)} is not an instruction")
        return self._decoded[address]

    def function_at(self, address: int) -> dict[int, Instruction]:
        self._decode(address)
        span = range(*self._function(address), 2)
        return {each: self._decoded[each] for each in span if each in self._decoded}

    def matching(self, text: re.Pattern[str]) -> Iterator[Instruction]:
        """Over the whole image, at least the instructions whose assembly matches."""
        for start, stop in itertools.pairwise(sorted({*self._starts, *self._entries})):
            if start < stop <= self._starts[-1] and not self.data_from(start):
                yield from decode_matching(self._read(start, stop), start, text)

    def data_from(self, address: int) -> bytes:
        """What the assembler marked as data, from here up to the next instruction."""
        after = bisect.bisect_right(self._starts, address)
        return self._read(address, self._starts[after]) if self._is_data.get(self._starts[after - 1]) else b""


_code_of = functools.lru_cache(maxsize=4)(ImageCode)


def read_code(elf: Path) -> ImageCode:
    """The bounds on the stack and on time share what has been decoded of an image."""
    return _code_of(elf.read_bytes())
