"""Solving sub-varieties on all cores.

The workers are fresh interpreters that exchange lines of JSON. Unlike `multiprocessing` they neither fork
nor import the caller's main module, so they work in notebooks, in threads and in unguarded scripts.
"""

from __future__ import annotations

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence

from kktgen.errors import ToolError
from kktgen.offline import rings, solved
from kktgen.offline.kkt import ActiveSet
from kktgen.offline.rings import Poly

Job = tuple[Sequence[Poly], Sequence[str]]
"""Equations and their unknowns."""

_START = (
    "import json, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "sys.path[:] = json.loads(sys.argv[1]); from kktgen.offline.workers import serve; serve()"
)
_POLL_SECONDS = 0.1
"""A wait on a queue cannot be interrupted on every platform, so it is kept short."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serve() -> None:
    """A worker's whole life. It ends at once when its input closes, so it cannot outlive its parent."""
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            requests.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        request = json.loads(requests.get())
        ring = rings.rational_ring(request["generators"])
        equations = [solved.polynomial_from_json(terms, ring) for terms in request["equations"]]
        print(json.dumps(solved.entry(equations, request["unknowns"])), flush=True)


def _request(job: Job) -> str:
    equations, unknowns = job
    polynomials = [solved.polynomial_to_json(equation) for equation in equations]
    names = equations[0].context().names()
    return json.dumps({"generators": names, "unknowns": unknowns, "equations": polynomials}) + "\n"


class _Worker:
    def __init__(self, replies: queue.SimpleQueue[tuple[_Worker, str]]) -> None:
        command = [sys.executable, "-P", "-c", _START, json.dumps(list(map(str, sys.path)))]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._reader = threading.Thread(target=self._listen, args=(replies,), daemon=True)
        self._reader.start()

    def _listen(self, replies: queue.SimpleQueue[tuple[_Worker, str]]) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                replies.put((self, line))
        replies.put((self, ""))

    def send(self, job: Job) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):  # The reader reports a worker that has died.
            self._process.stdin.write(_request(job))
            self._process.stdin.flush()

    def close(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        self._reader.join()
        with contextlib.suppress(OSError):
            self._process.stdin.close()


def solve_all(
    jobs: Mapping[ActiveSet, Job], deadline: float | None, done: Callable[[ActiveSet, solved.Entry], None]
) -> ActiveSet | None:
    """Call `done` with each result as soon as it is there. Returns the set that met the deadline, if any."""
    replies: queue.SimpleQueue[tuple[_Worker, str]] = queue.SimpleQueue()
    waiting, busy = list(jobs), dict[_Worker, ActiveSet]()
    with contextlib.ExitStack() as stack:
        idle = [
            stack.enter_context(contextlib.closing(_Worker(replies))) for _ in range(min(cores(), len(jobs)))
        ]
        while waiting or busy:
            while waiting and idle:
                worker = idle.pop()
                busy[worker] = waiting.pop(0)
                worker.send(jobs[busy[worker]])
            if deadline is not None and time.monotonic() > deadline:
                return next(iter(busy.values()))
            try:
                worker, line = replies.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if not line.endswith("\n"):
                raise ToolError("a worker of the offline algorithm died, probably for lack of memory")
            done(busy.pop(worker), json.loads(line))
            idle.append(worker)
    return None
