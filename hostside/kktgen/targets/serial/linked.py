"""A target at the other end of a link: the one code path of physical and emulated boards."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from kktgen.errors import InputError, ToolError
from kktgen.results import Floats, Ints, Solution, Solutions
from kktgen.targets.base import Target, TargetInfo
from kktgen.targets.points import checked_statuses, single_points
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.protocol import CoreKind, Hello, TimerKind, UnknownRequestError, check_fingerprint


def describe_board(name: str, hello: Hello) -> TargetInfo:
    """What a handshake says of a target."""
    if hello.core_kind == CoreKind.UNTIMED:
        note = "the port leads to an emulator such as QEMU, whose timer counts no cycles, so none are given"
        return TargetInfo(name, notes=(note,))
    timed = hello.timer_kind != TimerKind.NONE and hello.timer_hz > 0
    notes = [hello.clock_note] if hello.clock_note else []
    if timed and hello.timer_hz < hello.clock_hz:
        notes.append(f"the board's timer resolves {hello.clock_hz / hello.timer_hz:g} cycles")
    return TargetInfo(
        name,
        timing=("cycles",) if timed else (),
        cycles_kind=None if not timed else "measured" if hello.core_kind == CoreKind.SILICON else "estimated",
        clock_hz=hello.clock_hz or None,
        notes=tuple(notes),
    )


class LinkedTarget(Target):
    """Solves each point with one request. It owns the link, and refuses another problem's firmware."""

    def __init__(self, link: Link, fingerprint: str, name: str) -> None:
        self.link = link
        self.info = describe_board(name, link.hello)
        self._stack_used = 0
        self._knows_warm = True
        self._answer = np.dtype(
            [("status", "u1"), ("ticks", "<u4"), ("cost", "<f4"), ("vars", "<f4", (link.hello.variables,))]
        )
        try:
            check_fingerprint(link.hello, fingerprint, link.name)
        except ToolError:
            link.close()
            raise

    def solve_batch(self, points: Floats) -> Solutions:
        return self._solve_each(points, self.link.solve)

    def solve_warm(self, point: Sequence[float], *, fresh: bool = False) -> Solution:
        if self._knows_warm:
            try:
                points = np.array([point], dtype=np.float64)
                return self._solve_each(points, lambda packed: self.link.solve_warm(packed, fresh))[0]
            except UnknownRequestError:
                self._knows_warm = False
        return self.solve(point)

    def _solve_each(self, points: Floats, ask: Callable[[bytes], bytes]) -> Solutions:
        if not self.link.port.is_open:
            raise InputError(f"the target {self.info.name} has been closed")
        payloads, timings = [], []
        for point in single_points(points, self.link.hello.parameters):
            payloads.append(ask(point.tobytes()))
            timings.append(self._timing(int.from_bytes(payloads[-1][1:5], "little")))
        answers = np.frombuffer(b"".join(payloads), dtype=self._answer)
        timing: dict[str, Ints] = {
            name: np.array([row[name] for row in timings], dtype=np.int64)
            for name in (timings[0] if timings and self.info.timing else self.info.timing)
        }
        return Solutions(
            checked_statuses(answers["status"], self.link.name),
            answers["cost"].astype(np.float64),
            answers["vars"].astype(np.float64),
            timing,
        )

    def _timing(self, ticks: int) -> dict[str, int]:
        """The figures of the solve that has just been answered."""
        hello = self.link.hello
        return {"cycles": round(ticks * hello.clock_hz / hello.timer_hz)} if hello.timer_hz else {}

    def stack_bytes(self) -> int | None:
        used, room = self.link.stack()
        if room and used >= room:
            raise ToolError(f"{self.link.name}: a solve overflowed its {room:,} bytes of stack")
        self._stack_used = max(self._stack_used, used)  # a reset of the board wipes its mark
        return self._stack_used if room else None

    def close(self) -> None:
        self.link.close()
