"""`qemu:BOARD`: the image on an emulator that is independent of our own chip models."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import shutil
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Sequence
from typing import IO, Any

import serial

from kktgen.deploy import Board, Firmware
from kktgen.deploy.board import IN_RAM
from kktgen.errors import InputError, ToolError
from kktgen.targets.serial.link import Link
from kktgen.targets.serial.linked import LinkedTarget
from kktgen.targets.serial.ports import DEFAULT_BAUD, READ_SECONDS
from kktgen.targets.serial.protocol import TimerKind

PROGRAM = "qemu-system-arm"
TIMEOUT = 20.0
"""Seconds for a reply. Unlike a board, QEMU shares the computer with everything else."""
EMPTY_CALL_INSTRUCTIONS = 2
"""`movs r0, #0` and `bx lr`, which the firmware takes off with the timer's overhead."""


def find_qemu(board: Board) -> str:
    """The program, if it is installed and has a machine for the board."""
    if board.qemu is None:
        raise InputError(f"QEMU has no machine for {board.name}. `kktgen boards` lists those that it has.")
    if program := shutil.which(PROGRAM):
        return program
    raise ToolError(f"{PROGRAM} is not on PATH. Install QEMU, or use sim:{board.name}, which needs nothing.")


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    if process.stdin is not None:
        process.stdin.close()


def _watch(process: subprocess.Popen[bytes]) -> subprocess.Popen[bytes]:
    """A shell that kills the process if we are killed. QEMU would outlive its input, and keep a core busy."""
    return subprocess.Popen(["/bin/sh", "-c", f"read _; kill -9 {process.pid}"], stdin=subprocess.PIPE)


class _Inbox:
    """What a pipe has delivered. A thread fills it, as Windows cannot wait on a pipe with a timeout."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self.data = bytearray()
        self.ended = False
        self.changed = threading.Condition()
        threading.Thread(target=self._fill, args=(pipe,), daemon=True).start()

    def _fill(self, pipe: IO[bytes]) -> None:
        with pipe:
            while not self.ended:
                chunk = pipe.read(4096)
                with self.changed:
                    self.data += chunk
                    self.ended = not chunk
                    self.changed.notify_all()


class ProcessPort(serial.SerialBase):
    """A pyserial port on the standard input and output of a program, which it starts and ends."""

    def __init__(self, command: Sequence[str], name: str) -> None:
        super().__init__(baudrate=DEFAULT_BAUD, timeout=READ_SECONDS)
        self.name = name
        cleanup = contextlib.ExitStack()
        self._finalize = weakref.finalize(self, cleanup.close)
        self._messages = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._messages, bufsize=0
        )
        assert self.process.stdin is not None and self.process.stdout is not None
        self._input = self.process.stdin
        self._inbox = _Inbox(self.process.stdout)
        cleanup.callback(_end, self.process)
        self._watching = cleanup.enter_context(contextlib.ExitStack())
        if os.name == "posix":
            self._watching.callback(_end, _watch(self.process))
        self.is_open = True

    def _reconfigure_port(self) -> None:
        """There are no settings to apply."""

    @property
    def in_waiting(self) -> int:
        return len(self._inbox.data)

    def read(self, size: int = 1) -> bytes:
        inbox = self._inbox
        with inbox.changed:
            inbox.changed.wait_for(lambda: len(inbox.data) >= size or inbox.ended, self.timeout)
            if inbox.ended and not inbox.data:
                raise serial.SerialException("the program has ended")
            data = bytes(inbox.data[:size])
            del inbox.data[:size]
        return data

    def write(self, data: Any) -> int:
        if not self.is_open:
            raise serial.PortNotOpenError
        return self._input.write(data)

    def ending(self) -> str | None:
        """How the program ended, or None if it still runs."""
        try:
            status = self.process.wait(timeout=0.5)
        except subprocess.TimeoutExpired:
            return None
        self._watching.close()  # the process number is free for another program now
        self._messages.seek(0)
        said = self._messages.read(400).decode(errors="replace").strip().split("\n\n")[0]
        return f"the emulator ended with status {status}" + (f": {said}" if said else "")

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._finalize()


class QemuTarget(LinkedTarget):
    """Under `-icount` each instruction takes a fixed virtual time, so SysTick counts instructions."""

    def __init__(self, firmware: Firmware, longest_solve: int = 0) -> None:
        board = firmware.board
        program = find_qemu(board)
        assert board.qemu is not None
        command = [
            program,
            *("-machine", board.qemu.machine, "-nodefaults", "-display", "none", "-monitor", "none"),
            *("-icount", f"shift={board.qemu.icount_shift},align=off,sleep=off"),
            *("-chardev", "stdio,id=link,signal=off"),
            *("-serial", "null") * board.qemu.serial,
            *("-serial", "chardev:link", "-kernel", str(firmware.elf)),
        ]
        name = f"qemu:{board.name}{IN_RAM * board.solver_in_ram}"
        port = ProcessPort(command, name)
        link = Link(port, timeout=TIMEOUT, longest_solve=longest_solve, explain=port.ending)
        super().__init__(link, firmware.fingerprint, name)
        self._ticks_per_instruction = board.qemu.timer_hz * 2**board.qemu.icount_shift / 1e9
        self.info = dataclasses.replace(
            self.info,
            timing=("instructions",) if self.link.hello.timer_kind == TimerKind.SYSTICK else (),
            cycles_kind=None,
            flash_bytes=firmware.flash_bytes,
            ram_bytes=firmware.ram_bytes,
            notes=(),  # they are of clocks and cycles, and QEMU models neither
        )

    def _timing(self, ticks: int) -> dict[str, int]:
        return {"instructions": round(ticks / self._ticks_per_instruction) + EMPTY_CALL_INSTRUCTIONS}
