"""Forecasts and solved sub-varieties on disk: one file each, named after its content."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import tempfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kktgen.offline import limits
from kktgen.offline.rings import Poly
from kktgen.paths import cache_dir

FORMAT = 2
"""Raise it when the content of an entry changes. Older entries are then never looked at."""

_DIGEST_BYTES = 16


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()


def key_of(*content: object) -> str:
    """The limits decide what an entry holds, so they are part of every key."""
    stated = sorted((name, value) for name, value in vars(limits).items() if isinstance(value, int))
    return _digest(json.dumps([stated, content]).encode()).hex()


def key_of_system(equations: Sequence[Poly], unknowns: Sequence[str]) -> str:
    """Names, ranges and inactive constraints play no part, so an edited problem keeps most entries."""
    return key_of(equations[0].context().names(), unknowns, [str(equation) for equation in equations])


def _path(key: str) -> Path:
    return cache_dir() / f"offline-{FORMAT}" / key


def load(key: str) -> dict[str, Any] | None:
    """None if the entry is missing or damaged."""
    try:
        data = _path(key).read_bytes()
    except OSError:
        return None
    checksum, body = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return json.loads(zlib.decompress(body)) if checksum == _digest(key.encode() + body) else None


def frozen(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a dataclass, with tuples again where JSON made lists of them."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def store(key: str, entry: dict[str, Any]) -> None:
    """Atomic. A cache that cannot be written costs time, and is no error."""
    body, path = zlib.compress(json.dumps(entry, separators=(",", ":")).encode(), 1), _path(key)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(dir=path.parent, prefix=".")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(key.encode() + body) + body)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
