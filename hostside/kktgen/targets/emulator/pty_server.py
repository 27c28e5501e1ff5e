"""An emulated board behind a pseudo-terminal, to be reached by its device path as a physical one is."""

from __future__ import annotations

import contextlib
import os
import select
import sys
import threading
from collections.abc import Iterator

import serial

from kktgen.errors import ToolError
from kktgen.targets.serial.ports import waiting

POLL_SECONDS = 0.02


def require_ptys() -> None:
    if sys.platform == "win32":
        raise ToolError("Windows has no pseudo-terminals. Use the sim: target.")


@contextlib.contextmanager
def serve_on_pty(port: serial.SerialBase, stopped: threading.Event | None = None) -> Iterator[str]:
    """Relay between `port` and a new device, and yield its path. Leaving the block unplugs it.

    So does an error of the emulated board, which sets `stopped` and is raised on leaving.
    """
    require_ptys()
    import tty

    ours, theirs = os.openpty()  # both stay open, so that clients may come and go
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    stop = stopped or threading.Event()
    errors: list[Exception] = []

    def relay() -> None:
        try:
            while not stop.is_set():
                if count := waiting(port):
                    with contextlib.suppress(BlockingIOError):  # nobody reads: lost, as on a real line
                        os.write(ours, port.read(count))
                if select.select([ours], [], [], POLL_SECONDS)[0]:
                    port.write(os.read(ours, 4096))
        except Exception as error:
            errors.append(error)
            stop.set()
        finally:
            os.close(ours)
            os.close(theirs)

    path = os.ttyname(theirs)
    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield path
    finally:
        stop.set()
        thread.join()
        if errors:
            raise errors[0]
