"""The deepest that the stack can grow, from the instructions that move its pointer."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from capstone import arm_const as arm

from kktgen.deploy.bound.code import ImageCode, NoBoundError
from kktgen.deploy.bound.flow import FlowEdge, Routine, TwinAddress, is_conditional
from kktgen.deploy.cycles import Instruction

_SP = arm.ARM_REG_SP
_DOWN = {"push": 1, "vpush": 1, "pop": -1, "vpop": -1}
_DOWN_FROM_BASE = {"stmdb": 1, "vstmdb": 1, "ldm": -1, "vldmia": -1}
_SIGNS = {"sub": 1, "subw": 1, "add": -1, "addw": -1}
_MAY_MOVE = re.compile(r"push| sp\b|\[sp.*(!|\], )")


class _State(NamedTuple):
    depth: int
    pending: int = 0
    """Growth under the condition of an IT block, which the branch that ends the block decides."""


def _bytes(operands: Sequence[Any]) -> int:
    return sum(8 if arm.ARM_REG_D0 <= each.reg <= arm.ARM_REG_D31 else 4 for each in operands)


def _growth(instruction: Instruction) -> int | None:
    """How many bytes it adds to the stack, or None if that is no constant."""
    name, detail = instruction.name, instruction.detail
    if name in _DOWN:
        return _DOWN[name] * _bytes(detail.operands)
    if "sp" not in detail.op_str:
        return 0
    operands = detail.operands
    for index, operand in enumerate(operands):
        if operand.type == arm.ARM_OP_MEM and operand.mem.base == _SP and detail.writeback:
            after = operands[index + 1 :]
            return -int(after[0].imm if after else operand.mem.disp)
    if operands[0].type != arm.ARM_OP_REG or operands[0].reg != _SP or name.startswith(("str", "cmp")):
        return 0
    if name.startswith(("ldm", "stm", "vldm", "vstm")):
        if not detail.writeback:
            return 0
        return _DOWN_FROM_BASE[name] * _bytes(operands[1:]) if name in _DOWN_FROM_BASE else None
    if name in _SIGNS and operands[-1].type == arm.ARM_OP_IMM and operands[-2].reg == _SP:
        return _SIGNS[name] * int(operands[-1].imm)
    return None


def _after(state: _State, step: FlowEdge) -> _State | None:
    if (instruction := step.instruction) is None:
        return state
    if (growth := _growth(instruction)) is None:
        return None
    if not is_conditional(instruction):
        return None if state.pending else _State(state.depth + growth)
    if instruction.branches:
        return _State(state.depth + (state.pending + growth) * step.jumps)
    return _State(state.depth, state.pending + growth)


def _deepest(code: ImageCode, routine: Routine, callees: dict[TwinAddress, int]) -> int:
    """Every path must agree on the depth at each place, and return at depth zero."""
    states: dict[TwinAddress | None, _State] = {routine.entry: _State(0), None: _State(0)}
    due, deepest = [routine.entry], 0
    while due:
        place = due.pop()
        for step in routine.steps[place]:
            state = _after(states[place], step)
            if state is None or states.get(step.to, state) != state:
                raise NoBoundError(f"the depth of the stack is not fixed at {code.place(place.real)}")
            deepest = max(deepest, state.depth + (callees[step.callee] if step.callee else 0))
            if step.to and step.to not in states:
                states[step.to] = state
                due.append(step.to)
    return deepest


def all_frames(code: ImageCode) -> int:
    """The stack if every function were running at once. No bound of `deepest_stack` is above it."""
    return sum(max(_growth(each) or 0, 0) for each in code.matching(_MAY_MOVE))


def deepest_stack(code: ImageCode, routines: Sequence[Routine]) -> int:
    """In bytes, for the last routine. Each must come after those that it calls."""
    depths: dict[TwinAddress, int] = {}
    for routine in routines:
        depths[routine.entry] = _deepest(code, routine, depths)
    return depths[routines[-1].entry]
