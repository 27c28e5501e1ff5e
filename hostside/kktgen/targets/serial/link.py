"""Requests and replies over a pyserial port, whatever is at its other end.

One request is in flight at a time, and is sent again until its reply comes. A reply counts only if
it is intact and carries the request's sequence number, which starts at random in each session.
"""

from __future__ import annotations

import contextlib
import secrets
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import serial

from kktgen.targets.serial.frames import FrameParser, encode_frame
from kktgen.targets.serial.ports import DEFAULT_BAUD, READ_SECONDS, WRITE_SECONDS, open_port, waiting
from kktgen.targets.serial.protocol import (
    REPLY,
    STACK,
    VERSION,
    CoreKind,
    FaultError,
    HardFault,
    Hello,
    Kind,
    LinkError,
    Message,
    Refusal,
    UnknownRequestError,
    WrongFirmwareError,
    wrong_fingerprint,
)

SHORTEST_WAIT = 0.06
"""Seconds before the first repeat: a round trip at 115,200 baud through a USB adapter, with margin."""
LONGEST_WAIT = 1.0
"""The wait doubles with each repeat, up to this."""
TIMEOUT = 6.0
"""Seconds of waiting for one reply. From the shortest wait, that makes ten attempts."""

_LAST_SEQUENCE = 0xFFFFFFFF
_BITS_PER_BYTE = 10
_EMULATED_HZ = 5_000_000
"""The fewest instructions a second that an emulator runs, on a busy computer."""
_LONGEST_SOLVE_SECONDS = 600.0


@dataclass
class LinkCounts:
    """What the link has had to put up with since the handshake."""

    repeats: int = 0
    stale: int = 0
    """Intact replies to an earlier request."""
    restarts: int = 0


class Link:
    """A session with the firmware on an open port, which it then owns."""

    def __init__(
        self,
        port: serial.SerialBase,
        *,
        timeout: float = TIMEOUT,
        longest_solve: int = 0,
        explain: Callable[[], str | None] = lambda: None,
    ) -> None:
        """A point gets the time for `longest_solve` instructions on top of `timeout`.

        `explain` may know why the other end is silent, as an emulator does.
        """
        self.port = port
        self.name = str(port.name)
        self.counts = LinkCounts()
        self._timeout = timeout
        self.longest_solve = longest_solve
        self._explain = explain
        self._parser = FrameParser()
        self._sequence = secrets.randbelow(_LAST_SEQUENCE)
        self._first_wait = SHORTEST_WAIT
        self._greeted = False
        self._heard = self._echoes = 0
        self._unasked_fault: HardFault | None = None
        try:
            with self._port_errors():
                port.timeout = READ_SECONDS
                with contextlib.suppress(NotImplementedError):  # rfc2217:// has none
                    port.write_timeout = WRITE_SECONDS
            reply = self._request(Kind.HELLO)
            with self._parsing():
                self.hello = Hello.unpack(reply)
        except BaseException:
            self.close()
            raise
        self._greeted = True
        self.counts = LinkCounts()

    def solve(self, point: bytes) -> bytes:
        """The payload of the answer at a point, which is packed little-endian floats."""
        return self._answer(Kind.POINT, point)

    def solve_warm(self, point: bytes, fresh: bool) -> bytes:
        """The same from the firmware's memory. Raises `UnknownRequestError` if it is too old to have one."""
        return self._answer(Kind.WARM, point + bytes([bool(fresh)]))

    def _answer(self, kind: Kind, question: bytes) -> bytes:
        size = 9 + 4 * self.hello.variables
        answer = self._request(kind, bytes.fromhex(self.hello.fingerprint) + question, size).payload
        if len(answer) != size:
            raise self._malformed()
        return answer

    def _solve_seconds(self) -> float:
        silicon = self.hello.core_kind == CoreKind.SILICON and self.hello.clock_hz
        return min(self.longest_solve / (silicon or _EMULATED_HZ), _LONGEST_SOLVE_SECONDS)

    def stack(self) -> tuple[int, int]:
        """The bytes of stack that solves have used, and those that they may use (0 if unknown)."""
        reply = self._request(Kind.STACK)
        with self._parsing():
            used, room = STACK.unpack(reply.payload)
        return used, room

    def close(self) -> None:
        with contextlib.suppress(OSError):  # an unplugged device may fail even at this
            self.port.close()

    def _request(self, kind: Kind, payload: bytes = b"", reply_bytes: int = 0) -> Message:
        self._sequence = self._sequence % _LAST_SEQUENCE + 1  # 0 marks what the board sends unasked
        frame = encode_frame(Message(VERSION, kind, self._sequence, payload).pack())
        self._heard = self._echoes = 0
        self._unasked_fault = None
        # The frames of a large problem take longer on the line than the shortest wait.
        on_the_line = (len(frame) + reply_bytes) * _BITS_PER_BYTE / self.port.baudrate if reply_bytes else 0.0
        timeout = self._timeout + (on_the_line + self._solve_seconds() if reply_bytes else 0.0)
        wait, waited, attempts = self._first_wait, 0.0, 0
        while waited < timeout:
            self.counts.repeats += attempts > 0
            attempts += 1
            with self._port_errors():
                self.port.write(frame)
                reply, seconds = self._listen(min(wait + on_the_line, timeout - waited))
            waited += seconds
            if reply is not None:
                # Repeats only add to the work of a slow board, so the next request waits for longer.
                self._first_wait = min(max(2 * waited, SHORTEST_WAIT), LONGEST_WAIT)
                return self._accept(reply, kind)
            wait = min(2 * wait, LONGEST_WAIT)
        raise self._no_reply(attempts, timeout)

    def _listen(self, wait: float) -> tuple[Message | None, float]:
        """The reply if it comes within `wait`, and the seconds spent.

        An empty read counts as a full timeout of the port. So a port in this process, whose reads
        return at once, gets as many attempts as a real one without any real waiting.
        """
        start, silent = time.monotonic(), 0.0
        while True:
            data = self.port.read(max(waiting(self.port), 1))
            self._heard += len(data)
            silent += 0.0 if data else READ_SECONDS
            replies = [reply for raw in self._parser.feed(data) if (reply := self._sort(raw))]
            seconds = max(silent, time.monotonic() - start)
            if replies or seconds >= wait:
                return (replies[0] if replies else None), seconds

    def _sort(self, raw: bytes) -> Message | None:
        """The message if it is the awaited reply. Any other is noted and dropped."""
        message = Message.unpack(raw)
        if message is None:
            return None
        if not message.kind & REPLY:
            self._echoes += 1
        elif message.sequence == self._sequence:
            return message
        elif message.version == VERSION and message.kind == Kind.FAULT:
            # It may be left from an earlier session, so it matters only if no reply comes.
            with self._parsing():
                self._unasked_fault = HardFault.unpack(message)
        elif message.kind == Kind.STARTED and self._greeted:
            self._restarted(message)
        else:
            self.counts.stale += 1
        return None

    def _restarted(self, greeting: Message) -> None:
        self._check_version(greeting)
        with self._parsing():
            hello = Hello.unpack(greeting)
        if hello.fingerprint != self.hello.fingerprint:
            raise wrong_fingerprint(hello.fingerprint, self.hello.fingerprint, f"after a reset, {self.name}")
        self.hello = hello
        self.counts.restarts += 1

    def _accept(self, reply: Message, kind: Kind) -> Message:
        self._check_version(reply)
        if reply.kind == REPLY | kind:
            return reply
        with self._parsing():
            if reply.kind == Kind.FAULT:
                raise FaultError(self.name, HardFault.unpack(reply))
            if reply.kind == Kind.REFUSED:
                reason, fingerprint = struct.unpack("<B8s", reply.payload)
                if reason == Refusal.FINGERPRINT and self._greeted:
                    raise wrong_fingerprint(fingerprint.hex(), self.hello.fingerprint, self.name)
                failure = UnknownRequestError if reason == Refusal.KIND else LinkError
                raise failure(f"{self.name} refused a request for its {Refusal(reason).name.lower()}")
        raise self._malformed()

    def _check_version(self, message: Message) -> None:
        if message.version != VERSION:
            raise WrongFirmwareError(
                f"{self.name} speaks version {message.version} of the protocol, and this kktgen "
                f"speaks version {VERSION}.",
                "Run `kktgen flash` again.",
            )

    def _no_reply(self, attempts: int, timeout: float) -> Exception:
        if self._unasked_fault is not None:
            return FaultError(self.name, self._unasked_fault)
        advice = ""
        if known := self._explain():
            cause = known
        elif self._echoes:
            cause = "the port echoes what it is sent, so it is a loopback or a terminal"
        elif self._heard:
            cause = (
                f"{self._heard:,} bytes came, but no valid reply. The line may be noisy, "
                f"or the board may run other firmware or another speed than {self.port.baudrate} baud"
            )
        elif self._greeted:
            cause = "the board has gone silent. Check its power and cable"
        else:
            cause = "nothing came"
            advice = "Check that this is the board's port, and that `kktgen flash` has been run."
        return LinkError(
            f"no reply from {self.name} to {attempts} attempts in {timeout:.3g} s: {cause}.", advice
        )

    def _malformed(self) -> LinkError:
        return LinkError(f"{self.name} sent an intact frame that does not follow the protocol")

    @contextlib.contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            yield
        except (struct.error, ValueError):
            raise self._malformed() from None

    @contextlib.contextmanager
    def _port_errors(self) -> Iterator[None]:
        try:
            yield
        except serial.SerialTimeoutException:
            raise LinkError(f"{self.name} takes no more bytes: nothing reads its other end.") from None
        except OSError as error:
            cause = self._explain() or f"was the board unplugged? ({error})"
            raise LinkError(f"lost {self.name}: {cause}") from None


def handshake(port: str, baud: int = DEFAULT_BAUD, timeout: float = 2.0) -> Hello:
    """Open a device or URL, ask what runs there, and close it again."""
    with contextlib.closing(Link(open_port(port, baud), timeout=timeout)) as link:
        return link.hello
