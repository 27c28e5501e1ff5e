"""Frames on a serial line: a message and its CRC-32, byte-stuffed (COBS) between two zero bytes."""

from __future__ import annotations

import zlib

CRC_BYTES = 4
LONGEST_RUN = 254
LONGEST_FRAME = 1 << 16
"""Bytes with no zero among them are kept up to this many, so that endless junk takes no memory."""


def _crc(message: bytes) -> bytes:
    return zlib.crc32(message).to_bytes(CRC_BYTES, "little")


def encode_frame(message: bytes) -> bytes:
    """The bytes on the line. The leading zero ends whatever junk came before."""
    wire = bytearray(1)
    for run in (message + _crc(message)).split(b"\0"):
        for start in range(0, len(run) + 1, LONGEST_RUN):
            piece = run[start : start + LONGEST_RUN]
            wire.append(len(piece) + 1)
            wire += piece
    wire.append(0)
    return bytes(wire)


def _decode(stuffed: bytes) -> bytes | None:
    plain, at = bytearray(), 0
    while at < len(stuffed):
        code = stuffed[at]
        plain += stuffed[at + 1 : at + code]
        at += code
        if code <= LONGEST_RUN and at < len(stuffed):
            plain.append(0)
    message = bytes(plain[:-CRC_BYTES])
    return message if at == len(stuffed) and message and plain[-CRC_BYTES:] == _crc(message) else None


class FrameParser:
    """Finds the intact messages in a stream of bytes, however it is cut into pieces."""

    def __init__(self) -> None:
        self._pending = b""
        self.damaged = 0
        """The frames dropped so far."""

    def feed(self, data: bytes) -> list[bytes]:
        *frames, rest = (self._pending + data).split(b"\0")
        self._pending = rest[:LONGEST_FRAME]
        messages = [_decode(frame) for frame in frames if frame]
        self.damaged += messages.count(None)
        return [message for message in messages if message is not None]
