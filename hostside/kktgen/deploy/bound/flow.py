"""The control flow of the solver, with the place of each mark in it.

A mark takes no room in the image that is flashed, so there it cannot be told on which side of a label
it lies. A twin image is built from the same source, in which each mark is a `nop` with a symbol. The
two are walked in step: the twin gives the marks, and the real image the instructions and their cost.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from capstone import arm_const as arm

from kktgen.deploy.bound.code import ImageCode, Mark, NoBoundError
from kktgen.deploy.cycles import Instruction

_UNCONDITIONAL = (arm.ARM_CC_AL, arm.ARM_CC_INVALID)
_STOPS = frozenset({"udf", "trap", "bkpt", "svc", "wfi", "wfe"})
_LLD_PADDING = b"\xd4\xd4"
_OF_ADDRESSES = frozenset({"b", "bl", "cbz", "cbnz", "adr", "movt"})


class TwinAddress(NamedTuple):
    """One point of the program, by its address in each image."""

    real: int
    twin: int


class FlowEdge(NamedTuple):
    to: TwinAddress | None
    """None for a return."""
    instruction: Instruction | None = None
    jumps: bool = False
    callee: TwinAddress | None = None
    mark: Mark | None = None


@dataclass(frozen=True)
class Routine:
    """All that runs from one entry up to its return, without what it calls. A tail call is part of it."""

    entry: TwinAddress
    steps: dict[TwinAddress, list[FlowEdge]]

    @property
    def callees(self) -> list[TwinAddress]:
        return sorted({step.callee for steps in self.steps.values() for step in steps if step.callee})


def is_conditional(instruction: Instruction) -> bool:
    if instruction.name == "it" or instruction.name.startswith("vsel"):
        return False
    return instruction.detail.cc not in _UNCONDITIONAL or instruction.name in ("cbz", "cbnz")


def _is_nop(instruction: Instruction) -> bool:
    return instruction.detail.mnemonic in ("nop", "nop.w")


def _returns(instruction: Instruction) -> bool:
    name, operands = instruction.name, instruction.detail.operands
    if name == "ldr":
        return bool(operands[1].mem.base == arm.ARM_REG_SP)
    return name == "pop" or (name, operands[0].reg) in (("bx", arm.ARM_REG_LR), ("ldm", arm.ARM_REG_SP))


def _is_computed(instruction: Instruction) -> bool:
    direct = instruction.name in ("b", "bl", "cbz", "cbnz")
    return instruction.branches and not direct and not _returns(instruction)


def _table(code: ImageCode, instruction: Instruction) -> list[int]:
    """The targets of a jump table, in the forms that GCC and LLVM write."""
    name, operands = instruction.name, instruction.detail.operands
    start, function = instruction.address + instruction.size, code.function_at(instruction.address)
    if name == "mov":  # into a row of branches
        rows = itertools.count(start + -start % 4, 4)
        return list(itertools.takewhile(lambda row: row in function and function[row].name == "b", rows))
    if name == "ldr" and operands[1].mem.index:
        form, origin, unit, start = "<I", -1, 1, start + -start % 4
    elif name in ("tbb", "tbh") and operands[0].mem.base == arm.ARM_REG_PC:
        form, origin, unit = "<B" if name == "tbb" else "<H", start, 2
    else:
        return []
    # Padding and constants may follow the table with no instruction between.
    data = code.data_from(start)
    constants = (
        ((each.address + 4) & ~3) + operand.mem.disp
        for each in function.values()
        for operand in each.detail.operands
        if operand.type == arm.ARM_OP_MEM and operand.mem.base == arm.ARM_REG_PC and not operand.mem.index
    )
    size = min([len(data), *(address - start for address in constants if address > start)])
    entries = struct.iter_unpack(form, data[: size - size % struct.calcsize(form)])
    return list(itertools.takewhile(function.__contains__, (origin + unit * entry for (entry,) in entries)))


def _targets(code: ImageCode, instruction: Instruction) -> list[int]:
    if not _is_computed(instruction):
        return [instruction.detail.operands[-1].imm]
    if targets := _table(code, instruction):
        return targets
    raise NoBoundError(f"the jump at {code.place(instruction.address)} goes to a computed address")


def _alike(one: Instruction, other: Instruction) -> bool:
    """The same but for addresses, which the marks shift."""
    if one.detail.bytes == other.detail.bytes:
        return True
    if {one.name, other.name} == {"tbb", "tbh"}:
        return True
    # Capstone gives `movw` the name of `mov`.
    of_address = (
        one.name in _OF_ADDRESSES or one.detail.mnemonic.startswith("movw") or "pc" in one.detail.op_str
    )
    return of_address and (one.name, one.detail.cc) == (other.name, other.detail.cc)


def _steps(real: ImageCode, twin: ImageCode, place: TwinAddress) -> Iterator[FlowEdge]:
    one, other = real.at(place.real), twin.at(place.twin)
    after = TwinAddress(place.real + one.size, place.twin + other.size)
    if _is_nop(other):  # a mark, or padding, which differs between the two
        yield FlowEdge(TwinAddress(place.real, after.twin), mark=twin.marks.get(place.twin))
        return
    if _is_nop(one):
        yield FlowEdge(TwinAddress(after.real, place.twin), one)
        return
    if not _alike(one, other):
        raise NoBoundError(f"the marks changed the code at {real.place(place.real)}")
    if one.detail.mnemonic.removesuffix(".w") in _STOPS:
        raise NoBoundError(f"the solver may stop at {real.place(place.real)}")
    if not one.branches or is_conditional(one):
        yield FlowEdge(after, one)
    if one.branches and _returns(one):
        yield FlowEdge(None, one, jumps=True)
    elif one.branches:
        ours, theirs = _targets(real, one), _targets(twin, other)
        for target in dict.fromkeys(map(TwinAddress, ours, theirs)):
            yield FlowEdge(after, one, True, target) if one.name == "bl" else FlowEdge(target, one, True)


def _routine(real: ImageCode, twin: ImageCode, entry: TwinAddress) -> Routine:
    steps: dict[TwinAddress, list[FlowEdge]] = {}
    due = [entry]
    while due:
        if (place := due.pop()) not in steps:
            steps[place] = list(_steps(real, twin, place))
            due += [step.to for step in steps[place] if step.to]
    # A table that was misread would leave code that nothing leads to.
    reached = {place.real for place in steps}
    for address in reached:
        if _is_computed(real.at(address)):
            for each in real.function_at(address).values():
                if each.address not in reached and not _is_nop(each) and each.detail.bytes != _LLD_PADDING:
                    raise NoBoundError(f"the table at {real.place(address)} could not be read")
    return Routine(entry, steps)


def routines(real: ImageCode, twin: ImageCode, function: str) -> list[Routine]:
    """The function and all that it calls. Each comes after those that it calls."""
    done: dict[TwinAddress, Routine] = {}

    def visit(entry: TwinAddress, callers: tuple[TwinAddress, ...]) -> None:
        if entry in callers:
            raise NoBoundError(f"{real.place(entry.real).removesuffix('+0x0')} may call itself")
        if entry not in done:
            routine = _routine(real, twin, entry)
            for callee in routine.callees:
                visit(callee, (*callers, entry))
            done[entry] = routine

    if function not in real.functions or function not in twin.functions:
        raise NoBoundError(f"the image has no function {function}")
    visit(TwinAddress(real.functions[function], twin.functions[function]), ())
    return list(done.values())
