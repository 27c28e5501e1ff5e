"""What makes a peer's C a library that the HIL firmware can hold."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from kktgen.codegen.library import Library

_HEADER = """\
typedef int peer_status;
typedef char peer_memory;
peer_status peer_solve(const float params[], float vars[], float *cost);
peer_status peer_solve_warm(const float params[], float vars[], float *cost, peer_memory *used);
"""
_LITERAL = re.compile(r"(?<![\w.])(?:\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])")


def array(values: ArrayLike) -> str:
    """An initializer, with one entry more so that it is never empty."""
    entries = [*np.ravel(values).tolist(), 0.0]
    return "{" + ", ".join(repr(value).replace("inf", "INFINITY") for value in entries) + "}"


def in_single_precision(source: str) -> str:
    """What <tgmath.h>, ternary fmax and fmin and -fsingle-precision-constant do, with no flag of its own."""
    source = re.sub(r"\bfmax\(x, y\)", "x > y ? x : y", source)
    source = re.sub(r"\bfmin\(x, y\)", "x < y ? x : y", source)
    source = re.sub(r"\b(sqrt|fabs|fmax|fmin|pow|copysign|hypot)\(", r"\1f(", source)
    return _LITERAL.sub(r"\g<0>f", source.replace("DBL_EPSILON", "FLT_EPSILON"))


def library_of(sources: Mapping[str, str], parameters: int, variables: int, warm: bool = False) -> Library:
    """`sources` are by bare file name, and define `peer_solve`, and with `warm` also `peer_solve_warm`."""
    return Library(
        "peer",
        hashlib.blake2b(repr(sorted(sources.items())).encode(), digest_size=8).hexdigest(),
        tuple(f"p{i}" for i in range(parameters)),
        tuple(f"v{i}" for i in range(variables)),
        {f"src/{name}": text for name, text in {"peer.h": _HEADER, **sources}.items()},
        warm=warm,
    )
