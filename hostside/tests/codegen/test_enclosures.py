"""Straight-line code and its enclosures, compiled and held against exact values."""

import ctypes
import random
import subprocess
from fractions import Fraction

import mpmath
import numpy as np
from support import require_tool

from kktgen.codegen.emit.assembly import runtime
from kktgen.codegen.rounding.enclosures import around, enclosed
from kktgen.codegen.rounding.functions import routines_for
from kktgen.codegen.rounding.straight import Listing, plain, read
from kktgen.problem.expr import call, evaluate, number, symbol

NAMES = "abc"
EXACT = {"sin": mpmath.sin, "cos": mpmath.cos, "tanh": mpmath.tanh, "recip": lambda x: 1 / x}


def random_expression(draw, depth):
    if not depth:
        return symbol(draw.choice(NAMES)) * draw.choice([1, 1, -1, 2, 3, Fraction(1, 10), Fraction(-7, 3)])
    a, b = (random_expression(draw, draw.randrange(depth)) for _ in range(2))
    return draw.choice(
        [a + b, a - b, a * b, a ** draw.choice([2, 3, 4]), a + number(Fraction(draw.randint(1, 99), 7)), -a]
        + [call(name, a) for name in ("sin", "cos", "tanh")]
        + [b * call("recip", 1 + a**2), (2 * a) * (a * Fraction(-3, 7))]
    )


def test_each_enclosure_holds_the_exact_value_and_is_tight_at_a_point(tmp_path):
    draw = random.Random(1)
    roots = [random_expression(draw, 4) for _ in range(120)]
    listing = Listing()
    inputs = {n: (read(f"z[{i}]"), read(f"z[{i + 3}]", positive=True)) for i, n in enumerate(NAMES)}
    values = plain(roots, {n: mid for n, (mid, _) in inputs.items()})
    narrow = enclosed(roots, {n: around(mid) for n, (mid, _) in inputs.items()})
    wide = enclosed(roots, {n: around(*ball, wide=True) for n, ball in inputs.items()})
    for value, point, box in zip(values, narrow, wide, strict=True):
        for part in (value, point.mid, point.rad, box.mid, box.rad):
            listing.put("*out++ = {};", part)
    code = f"void run(const float *z, float *out) {{\n{listing}\n}}\n"
    (tmp_path / "a.c").write_text("\n".join([runtime("kkt_base.h"), routines_for(code), code]))
    subprocess.run([require_tool("cc"), "-shared", "-fPIC", "a.c", "-o", "a.so"], cwd=tmp_path, check=True)
    run = ctypes.CDLL(str(tmp_path / "a.so")).run

    def exact(point):
        at = dict(zip(NAMES, point, strict=True))
        return evaluate(roots, at, lambda f: mpmath.mpf(f.numerator) / f.denominator, EXACT)

    rng, tightness = np.random.default_rng(1), []
    for _ in range(25):
        z = np.float32([*rng.uniform(-2, 2, 3), *10 ** rng.uniform(-7, 0.3, 3)])
        out = np.zeros((len(roots), 5), np.float32)
        run(ctypes.c_void_p(z.ctypes.data), ctypes.c_void_p(out.ctypes.data))
        with mpmath.workprec(200):
            mid, rad = np.reshape([mpmath.mpf(v) for v in z.tolist()], (2, 3))
            elsewhere = exact(mid + rad * rng.choice([-1, 1, 0.3], 3))
            for row, here, there in zip(out.tolist(), exact(mid), elsewhere, strict=True):
                assert abs(here - row[1]) <= row[2] + 1e-35
                assert abs(here - row[0]) <= 2 * row[2] + 1e-35
                assert not abs(there - row[3]) > row[4] + 1e-35
                tightness.append(row[2] / (1e-30 + abs(row[1])))
    assert np.median(tightness) < 1e-6
