"""What each Thumb instruction costs on a Cortex-M4F with memory of no wait states.

The figures are those of the Cortex-M4 Technical Reference Manual (ARM DDI 0439D): tables 3-1, 3-2
and 7-1, and the notes of sections 3.3.2 and 7.2.3. Where it gives a range or a condition, `cycles`
holds the likely value and `worst` the highest. The pipeline refill of a taken branch is apart from
both: add `REFILL` or `WORST_REFILL` when execution does not go on with the next instruction.

Left out: flash wait states and caches, bus contention, interrupts, unaligned accesses, and stalls
from the alignment of 32-bit instructions, all of which add cycles. Also the folding of IT, the
overlap of integer work with a division or square root, and the lower cost of an instruction that
its IT block skips, all of which save some.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import capstone
from capstone import arm_const as arm

REFILL = 2
"""The manual's P, which is 1 to 3 by the target's alignment and width."""
WORST_REFILL = 3

_LOADS = frozenset(
    f"ldr{form}" for form in ("", "b", "h", "sb", "sh", "t", "bt", "ht", "sbt", "sht", "ex", "exb", "exh")
)
_STORES = frozenset(f"str{form}" for form in ("", "b", "h", "t", "bt", "ht", "ex", "exb", "exh"))
_LISTS = frozenset(
    {"push", "pop", "ldm", "ldmdb", "stm", "stmdb", "vpush", "vpop", "vldmia", "vldmdb", "vstmia", "vstmdb"}
)
_ACCUMULATING = frozenset({"vmla", "vmls", "vnmla", "vnmls", "vfma", "vfms", "vfnma", "vfnms"})
_ARITHMETIC = _ACCUMULATING | {
    *("vadd", "vsub", "vmul", "vnmul", "vdiv", "vsqrt"),
    *("vcvt", "vcvtr", "vcvtb", "vcvtt"),
}
_BRANCHES = frozenset({"b", "bl", "bx", "blx", "cbz", "cbnz", "tbb", "tbh"})

# The likely and the highest cost of what takes other than one cycle, whatever its operands.
_FIXED: dict[str, tuple[int, int]] = {
    **dict.fromkeys(("sdiv", "udiv"), (7, 12)),
    **dict.fromkeys(("ldrd", "strd"), (3, 3)),
    **dict.fromkeys(("tbb", "tbh"), (4, 4)),  # section 3.3.2: at least six with the refill
    **dict.fromkeys(("mrs", "msr", "cps"), (1, 2)),
    **dict.fromkeys(("vdiv", "vsqrt"), (14, 14)),
    **dict.fromkeys(_ACCUMULATING, (3, 3)),
    "isb": (1 + REFILL, 1 + WORST_REFILL),
}


@dataclass(frozen=True)
class Instruction:
    address: int
    size: int
    name: str
    """Without condition, width or data type: `vmla`, `ldr`, `b`."""
    cycles: int
    """After the instruction that precedes it in memory."""
    worst: int
    """After that one, or after a branch."""
    branches: bool
    """Whether it may write the program counter."""
    floating: bool
    """Whether it needs the FPU."""
    detail: Any
    """Capstone's view of it, with the operands and the condition."""


@functools.cache
def _disassembler() -> Any:
    engine = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)
    engine.detail = True
    return engine


@functools.cache
def _v8_disassembler() -> Any:
    """For the instructions that the M7 and M33 add, such as `vsel` and `vmaxnm`."""
    engine = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_V8)
    engine.detail = True
    return engine


def _disassemble(code: bytes, address: int) -> Iterator[Any]:
    at = 0
    while at < len(code):
        run = list(_disassembler().disasm(code[at:], address + at))
        run = run or list(_v8_disassembler().disasm(code[at:], address + at, 1))
        if not run:
            return
        yield from run
        at += sum(insn.size for insn in run)


def decode_matching(code: bytes, address: int, text: re.Pattern[str]) -> list[Instruction]:
    """At least the instructions whose assembly matches. Sparing the rest is many times quicker."""
    found, end = [], address
    for start, size, mnemonic, operands in _disassembler().disasm_lite(code, address):
        end = start + size
        if text.search(f"{mnemonic} {operands}"):
            found += decode(code[start - address : end - address], start)
    return found + decode(code[end - address :], end)


def _registers(operands: list[Any]) -> list[int]:
    return [operand.reg for operand in operands if operand.type == arm.ARM_OP_REG]


def _words(register: int) -> set[int]:
    """The 32-bit registers that one names: a double is two floats."""
    if arm.ARM_REG_D0 <= register <= arm.ARM_REG_D15:
        low = arm.ARM_REG_S0 + 2 * (register - arm.ARM_REG_D0)
        return {low, low + 1}
    return {register}


def _is_floating(insn: Any) -> bool:
    """By the encoding: a coprocessor instruction for coprocessor 10 or 11."""
    code = insn.bytes
    return bool(insn.size == 4 and code[1] & 0xEC == 0xEC and code[3] & 0x0E == 0x0A)


def _listed(name: str, insn: Any) -> list[int]:
    registers = _registers(insn.operands)
    return registers if name.endswith(("push", "pop")) else registers[1:]


def _base_cost(name: str, insn: Any) -> tuple[int, int]:
    if name in _FIXED:
        return _FIXED[name]
    registers = _registers(insn.operands)
    if name in _LISTS:
        cycles = 1 + sum(len(_words(register)) for register in _listed(name, insn))
    elif name == "ldr" and registers[0] == arm.ARM_REG_PC:
        cycles = 3  # section 3.3.2: at least five with the refill
    elif name in ("vldr", "vstr"):
        cycles = 1 + len(_words(registers[0]))
    elif name == "vmov":
        # The manual's table puts a move between a float and a core register with the double moves.
        in_fpu = [arm.ARM_REG_S0 <= register <= arm.ARM_REG_S31 for register in registers]
        cycles = 2 if len(registers) > 2 or (any(in_fpu) and not all(in_fpu)) else 1
    else:
        cycles = 2 if name in _LOADS or name in _STORES else 1
    return cycles, cycles


def _address_registers(name: str, insn: Any) -> tuple[int, int] | None:
    """The base and the index of a load or store. The index is 0 where there is none."""
    if name in _LISTS:
        return (arm.ARM_REG_SP if name.endswith(("push", "pop")) else insn.operands[0].reg), 0
    memory = next((operand.mem for operand in insn.operands if operand.type == arm.ARM_OP_MEM), None)
    return None if memory is None else (memory.base, memory.index)


def words_read(instruction: Instruction) -> tuple[int, int]:
    """The base register of a load, and how many words it takes at most. For anything else, no words."""
    name, insn = instruction.name, instruction.detail
    if not name.startswith(("ld", "vld", "pop", "vpop", "tb")):
        return 0, 0
    registers = _listed(name, insn) if name in _LISTS else _registers(insn.operands)
    base, _ = _address_registers(name, insn) or (0, 0)
    return base, max(1, sum(len(_words(register)) for register in registers))


def _memory_cost(name: str, insn: Any, before: Instruction | None) -> tuple[int, int]:
    """What section 3.3.2 adds to a load or store, or takes from it."""
    if (address := _address_registers(name, insn)) is None:
        return 0, 0
    base, index = address
    waits = before is not None and bool({base, index} & set(before.detail.regs_access()[1]))
    buffered = name in ("str", "strb", "strh") and not index
    single = name in _LOADS | _STORES and not _writes_pc(name, insn)
    pipelined = single and before is not None and before.name in _LOADS and not waits
    stalls = waits and before is not None and before.name not in _LOADS | _LISTS
    contends = base == arm.ARM_REG_PC
    return stalls - (buffered or pipelined), stalls + contends


def _waits_for_result(name: str, insn: Any, before: Instruction | None) -> bool:
    """FPU arithmetic takes a cycle longer if the next instruction uses its result, but as an addend."""
    if before is None or before.name not in _ARITHMETIC or not _is_floating(insn):
        return False
    registers = _registers(insn.operands)
    if name in ("vldr", "vpop", "vldmia", "vldmdb"):
        read = []
    elif name in ("vcmp", "vcmpe", "vstr") or name in _LISTS:
        read = registers
    else:
        read = registers[1:]
    result = _words(before.detail.operands[0].reg)
    return any(result & _words(register) for register in read)


def _writes_pc(name: str, insn: Any) -> bool:
    if name in ("pop", "ldm", "ldmdb"):
        return arm.ARM_REG_PC in _listed(name, insn)
    return name in _BRANCHES or (name in ("mov", "add", "ldr") and insn.operands[0].reg == arm.ARM_REG_PC)


def decode(code: bytes, address: int) -> list[Instruction]:
    """The instructions of a straight run of code. It stops short at bytes that are no instruction."""
    decoded: list[Instruction] = []
    for insn in _disassemble(code, address):
        before = decoded[-1] if decoded else None
        name = insn.insn_name()
        name = {"fconsts": "vmov", "fconstd": "vmov", "fmstat": "vmrs", "movs": "mov"}.get(name, name)
        cycles, worst = _base_cost(name, insn)
        more, more_at_worst = _memory_cost(name, insn, before)
        stall = _waits_for_result(name, insn, before)
        decoded.append(
            Instruction(
                insn.address,
                insn.size,
                name,
                cycles + more + stall,
                worst + more_at_worst + stall,
                _writes_pc(name, insn),
                _is_floating(insn),
                insn,
            )
        )
    return decoded
