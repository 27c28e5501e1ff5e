"""The names under which a problem's choice of method and its library are cached."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Set
from pathlib import Path

from kktgen.paths import FIRMWARE
from kktgen.problem import Problem
from kktgen.problem.expr import Expr
from kktgen.problem.reading.source import Source


@functools.cache
def _generator_digest() -> bytes:
    """Of every source that shapes a library, so that an edit there takes effect at once."""
    package = Path(__file__).parents[1]
    folders = [*(package / name for name in ("codegen", "offline", "problem")), FIRMWARE / "solver"]
    digest = hashlib.blake2b()
    for path in sorted([*package.glob("*.py"), *(path for folder in folders for path in folder.rglob("*"))]):
        if path.suffix in (".py", ".j2", ".h", ".c"):
            digest.update(path.read_bytes())
    return digest.digest()


def _content(value: object) -> object:
    """Something whose `repr` says all of the value, and is the same in every process."""
    if isinstance(value, Expr):
        return value.digest
    if isinstance(value, Source):
        return _content(value.table)
    if dataclasses.is_dataclass(value):
        return [_content(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        return _content(list(value.items()))
    if isinstance(value, Set):
        return sorted(repr(_content(item)) for item in value)
    return list(map(_content, value)) if isinstance(value, list | tuple) else value


def key_of(kind: str, problem: Problem) -> str:
    """It changes with any field of the problem, and with the wording that the C quotes in its comments."""
    content = repr((kind, _content(problem))).encode(errors="backslashreplace")
    return hashlib.blake2b(_generator_digest() + content, digest_size=16).hexdigest()
