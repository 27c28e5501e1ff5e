"""The hand-written C runtime against exact arithmetic.

Polynomials are built from their roots, so the truth needs no root finder of its own.
"""

import ctypes
import functools
import random
import re
import subprocess
from fractions import Fraction

import numpy as np
import pytest
from support import DATA

from kktgen import codegen, load_problem
from kktgen.codegen.algebraic.routes.route import Level, Polynomial
from kktgen.codegen.library import FLOAT_FLAGS
from kktgen.codegen.rounding.balls import ROUNDOFF
from kktgen.codegen.rounding.operations import Graph
from kktgen.deploy.toolchain import host_compiler
from kktgen.paths import FIRMWARE

DEGREE = 8
CASES = 500
EXPORTS = """
#define BALLS(x) ((kkt_ball *)(x))
#define WIDES(x) ((kkt_wide *)(x))
#define PLENTY (&(int32_t){10000000})
int real_roots(float *c, int n, float *ends, float *out) {
    return n == 1 ? kkt_linear_root(BALLS(c), ends[0], ends[1], BALLS(out))
                  : kkt_real_roots(BALLS(c), n, ends[0], ends[1], BALLS(out), PLENTY);
}
int separate_roots(float *c, int n, float *ends, float *out) {
    return kkt_separate_roots(BALLS(c), n, ends[0], ends[1], BALLS(out), PLENTY);
}
int only_root(float *c, int n, float *ends, float *out) {
    return kkt_only_root(BALLS(c), n, ends[0], ends[1], BALLS(out), PLENTY);
}
int steady_root(float *c, int n, float *given, float *out) {
    return kkt_steady_root(c, n, given[0], given[1], given[2], given[3], given[4], BALLS(out), PLENTY);
}
int wide_roots(float *c, int n, float *out, int room) {
    return kkt_wide_roots(WIDES(c), n, WIDES(out), room, PLENTY);
}
void wide_add(float *x) { WIDES(x)[2] = kkt_wide_add(WIDES(x)[0], WIDES(x)[1]); }
void wide_mul(float *x) { WIDES(x)[2] = kkt_wide_mul(WIDES(x)[0], WIDES(x)[1]); }
"""
UNTOUCHED = 12345.0


@pytest.fixture(scope="module")
def runtime(tmp_path_factory):
    """A generated solver with room for higher degrees, and with its static functions in reach."""
    folder = tmp_path_factory.mktemp("runtime")
    sources = codegen.generate(load_problem(DATA / "degenerate" / "pitchfork.toml")).sources
    source, count = re.subn(r"(?<=#define KKT_DEGREE )\d+", str(DEGREE), sources["pitchfork.c"])
    assert count == 1
    (folder / "pitchfork.h").write_text(sources["pitchfork.h"])
    for name in ("steady", "rising", "isolate"):  # a solver holds only the sections that it needs
        section = (FIRMWARE / "solver" / "algebraic" / f"kkt_{name}.h").read_text()
        source += "" if section.partition("\n")[0] in source else section
    (folder / "runtime.c").write_text(source + EXPORTS)
    flags = ["-O1", "-shared", "-fPIC", *FLOAT_FLAGS]
    subprocess.run([*host_compiler(), *flags, "runtime.c", "-o", "runtime.so"], cwd=folder, check=True)
    loaded = ctypes.CDLL(str(folder / "runtime.so"))

    def call(name, *args):
        return getattr(loaded, name)(*(a.ctypes if isinstance(a, np.ndarray) else a for a in args))

    return call


def single(value):
    return Fraction(float(np.float32(float(value))))


def above(value):
    return np.nextafter(np.float32(float(value)), np.float32(np.inf)) if value else 0


def pair(value):
    return single(value), single(value - single(value))


def floats(rows):
    return np.array(rows, dtype=float).astype(np.float32)


def exact(row):
    return [Fraction(float(x)) for x in row]


def sized(rng, least, most):
    """Of either sign, and of any size between these powers of two."""
    return Fraction(rng.choice((-1, 1)) * 2 ** rng.uniform(least, most))


def product(factors):
    return list(functools.reduce(np.convolve, (np.array(f, dtype=object) for f in factors)))


def spread(rng):
    return [sized(rng, -3, 2) for _ in range(rng.randint(1, DEGREE))], []


def all_sizes(rng):
    return [sized(rng, -24, 10) for _ in range(rng.randint(1, 5))], []


def cluster(rng):
    centre, width = sized(rng, -16, 2), sized(rng, -24, -1)
    close = [centre * (1 + width * sized(rng, -2, 0)) for _ in range(rng.randint(2, 4))]
    return close + spread(rng)[0][: rng.randint(0, 3)], []


def multiple(rng):
    roots = [rng.choice((Fraction(rng.randint(-8, 8), 2), sized(rng, -8, 2))) for _ in range(2)]
    return [roots[0]] * rng.randint(2, 5) + [roots[1]] * rng.randint(0, 3), []


def at_zero(rng):
    return [Fraction(0)] * rng.randint(1, 4) + all_sizes(rng)[0][: rng.randint(0, 3)], []


def vanishing_lead(rng):
    """The last factors have their roots far away, or at infinity."""
    far = [[1, rng.choice((0, sized(rng, -60, -8)))] for _ in range(rng.randint(1, 3))]
    return spread(rng)[0][:4], far


def near_misses(rng):
    """Complex pairs that nearly touch the axis, some of them at a real root."""
    roots = spread(rng)[0][:3]
    centres = [rng.choice((*roots, sized(rng, -6, 2))) for _ in range(rng.randint(1, 2))]
    return roots, [[x * x * (1 + sized(rng, -16, 0) ** 2), -2 * x, 1] for x in centres]


def small_triple(rng):
    """Rounding leaves one simple root, whose slope is no guide to its error."""
    return [sized(rng, -16, -5)] * 3 + spread(rng)[0][: rng.randint(0, 2)], []


def pitchfork(rng):
    """Small roots in pairs, which all hang on one small coefficient."""
    root = sized(rng, -14, -9)
    return [root, -root, *rng.choice(([0], [root * sized(rng, -9, -2)], [root / 8, -root / 8]))], []


FAMILIES = [
    spread,
    all_sizes,
    cluster,
    multiple,
    at_zero,
    vanishing_lead,
    near_misses,
    small_triple,
    pitchfork,
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)


def polynomial(rng, roots, others):
    coefficients = product([*([-root, 1] for root in roots), *others])
    unit = sized(rng, -8, 8) / max(map(abs, coefficients))
    return [c * unit for c in coefficients]


def as_balls(rng, coefficients):
    """As the generator hands them over: off by a known error, with room for Horner's rule."""
    degree, noise = len(coefficients) - 1, rng.choice((0, 0, abs(sized(rng, -24, -16))))
    floor = rng.choice((0, noise * max(map(abs, coefficients))))
    floored = rng.choice((range(degree + 1), [rng.randint(0, degree)]))
    balls = []
    for power, true in enumerate(coefficients):
        mid = single(true + rng.choice((-1, 1)) * (noise * abs(true) + floor * (power in floored)))
        horner = (2 * power + (power < degree)) * Fraction(ROUNDOFF) * abs(mid)
        balls.append((mid, above(Fraction(101, 100) * abs(mid - true) + horner)))
    return floats(balls)


def interval(rng, roots):
    """Now and then an end is a root, or zero."""
    ends = [rng.choice((reach, reach, 256 * reach, 0, single(rng.choice(roots)))) for reach in (-5, 5)]
    return floats(sorted(ends) if ends[0] != ends[1] else (-5, 5))


def missed(roots, ends, balls):
    """The roots between the ends that no ball holds. The last number of a ball is its radius."""
    low, high = exact(ends)
    balls = [exact(ball) for ball in balls]
    return [
        float(root)
        for root in roots
        if low <= root <= high and not any(abs(sum(ball[:-1]) - root) <= ball[-1] for ball in balls)
    ]


def found_by(runtime, finder, balls, ends):
    degree, out = len(balls) - 1, np.full((DEGREE + 1, 2), UNTOUCHED, dtype=np.float32)
    count = runtime(finder, balls, degree, ends, out)
    most = 1 if finder == "only_root" else degree
    assert count <= most and (out[most:] == UNTOUCHED).all()
    return out[:count] if count >= 0 else None


@each_family
def test_the_balls_hold_every_real_root(runtime, family):
    faults = []
    for seed in range(CASES):
        roots, others = family(rng := random.Random(seed))
        balls, ends = as_balls(rng, polynomial(rng, roots, others)), interval(rng, roots)
        roots += [-factor[0] / factor[1] for factor in others if len(factor) == 2 and factor[1]]
        # The quick finder may give up, and may leave out a root at an end.
        for finder, within in (("real_roots", ends), ("separate_roots", ends + (ends[::-1] - ends) / 1024)):
            found = found_by(runtime, finder, balls, ends)
            if found is not None and (lost := missed(roots, within, found)):
                faults.append((finder, seed, lost, found.tolist()))
    assert faults == []


@pytest.mark.parametrize("finder", ["real_roots", "separate_roots"])
def test_simple_roots_are_found_sharply(runtime, finder):
    """One ball over the whole interval would hold every root too."""
    for seed in range(100):
        rng = random.Random(seed)
        roots = sorted(k + sized(rng, -6, -2) for k in rng.sample(range(-3, 4), rng.randint(1, 5)))
        coefficients = polynomial(rng, roots, [])
        balls = floats([(c, (2 * k + 2) * ROUNDOFF * abs(c)) for k, c in enumerate(coefficients)])
        found = found_by(runtime, finder, balls, floats((-5, 5)))
        assert sorted(found[:, 0]) == pytest.approx(list(map(float, roots)), abs=1e-4)
        assert found[:, 1].max() < 1e-3


def test_the_only_root_of_a_rising_polynomial_is_held(runtime):
    faults, sharp = [], 0
    for seed in range(3 * CASES):
        rng = random.Random(seed)
        root = rng.choice((Fraction(0), sized(rng, -30, 3), sized(rng, -2, 3), sized(rng, -2, 3)))
        centres = [rng.choice((root, sized(rng, -6, 2))) for _ in range(rng.randint(1, 3))]
        bowls = [[x * x + sized(rng, -12, 2) ** 2, -2 * x, 1] for x in centres]
        coefficients = polynomial(rng, [root], bowls)
        coefficients = [c if coefficients[-1] > 0 else -c for c in coefficients]
        ends = interval(rng, [root])
        found = found_by(runtime, "only_root", as_balls(rng, coefficients), ends)
        sharp += len(found) and found[0, 1] < 1e-4
        if lost := missed([root], ends, found):
            faults.append((seed, lost, found.tolist()))
    assert faults == []
    assert sharp > CASES / 2


def test_the_root_of_a_nearly_straight_polynomial_is_held(runtime):
    sharp = 0
    for seed in range(CASES):
        rng, graph = random.Random(seed), Graph()
        reach, slope, degree = 2 ** rng.randint(-2, 8), abs(sized(rng, -4, 8)), rng.randint(2, 6)
        bends = [sized(rng, -12, -3) * slope / k / reach ** (k - 1) for k in range(2, degree + 1)]
        root = reach * rng.choice((0, 1, -1, sized(rng, -20, 0), sized(rng, -2, 1)))
        exact = [-sum(c * root**k for k, c in enumerate([slope, *bends], 1)), slope, *bends]
        balls = np.array(as_balls(rng, exact), dtype=np.float32).reshape(-1, 2)
        values, errors = (tuple(graph.constant(Fraction(float(x))) for x in column) for column in balls.T)
        ends = graph.constant(Fraction(-reach)), graph.constant(Fraction(reach))
        if steady := Level("x", (Polynomial(values, errors, rising=True),), *ends).steadiness:
            given = np.float32([steady.sway, balls[0, 1], above(balls[1, 1] + steady.noise), -reach, reach])
            out = np.zeros(2, dtype=np.float32)
            count = runtime("steady_root", balls[:, 0].copy(), degree, given, out)
            assert not missed([root], given[3:], out[None][:count]), seed
            sharp += count and out[1] < 1e-5 * abs(root)
    assert sharp > CASES / 10


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("finder", ["real_roots", "only_root"])
def test_an_unknown_error_excludes_no_root(runtime, finder, bad):
    for degree in range(1, 5):
        for power in range(degree + 1):
            balls = floats([(1, 1e-6)] * (degree + 1))
            balls[power, 1] = bad
            found = found_by(runtime, finder, balls, ends := floats((-4, 4)))
            assert missed([Fraction(k, 2) for k in (-7, -1, 1, 7)], ends, found) == []


@each_family
def test_zooming_in_pairs_of_floats_keeps_every_root(runtime, family):
    faults, sharp = [], 0
    for seed in range(CASES // 2):
        roots, others = family(rng := random.Random(seed))
        wide = floats([(*pair(c), above(abs(c - sum(pair(c))))) for c in polynomial(rng, roots, others)])
        degree = len(wide) - 1
        room = rng.choice((degree, degree, rng.randint(1, degree)))
        centre, reach = single(rng.choice((0, *roots))), single(rng.choice((5, abs(sized(rng, -16, 2)))))
        out = np.full((DEGREE + 1, 3), UNTOUCHED, dtype=np.float32)
        out[0] = centre, 0, reach
        found = out[: runtime("wide_roots", wide, degree, out, room)]
        assert len(found) <= room and (out[room:] == UNTOUCHED).all()
        sharp += (found[:, 2] < 1e-6).any()
        inside = [root for root in roots if abs(root - centre) <= reach]
        if lost := missed(inside, (-1e9, 1e9), found):
            faults.append((seed, lost, found.tolist()))
    assert faults == []
    assert sharp > CASES / 50


@pytest.mark.parametrize("name", ["wide_add", "wide_mul"])
def test_pairs_of_floats_stay_within_their_radii(runtime, name):
    rng = random.Random(0)

    def drawn():
        """Runs of ones and zeros make the roundings largest."""
        near = rng.choice((1, 2, 1 + Fraction(1, 2**11), sized(rng, 0, 1)))
        return (
            near * (1 + sized(rng, -26, -10)) * (1 + sized(rng, -50, -23)) * Fraction(2) ** rng.randint(-9, 9)
        )

    for _ in range(5 * CASES):
        a = drawn()
        b = rng.choice((drawn(), -drawn(), -a * (1 + sized(rng, -50, -1)), -a, Fraction(0)))
        vague = rng.random() < 0.3
        rows = [(*pair(x), abs(x * sized(rng, -48, 1)) if vague else 0) for x in (a, b)]
        runtime(name, numbers := floats([*rows, (0, 0, 0)]))
        *operands, (hi, lo, rad) = map(exact, numbers)
        assert single(hi + lo) == hi
        # A sum's radius follows its terms, which as a rule already carry a larger one from a product.
        assert vague or rad <= ((abs(a) + abs(b)) / 2**46 if name == "wide_add" else abs(hi) / 2**44)
        x, y = (own_hi + own_lo + rng.choice((-1, 1)) * own for own_hi, own_lo, own in operands)
        # A radius is itself a rounded float. Those who read one allow for that.
        assert abs((x + y if name == "wide_add" else x * y) - hi - lo) <= rad * (1 + Fraction(1, 2**21))
