"""The float32 routines and their enclosures against float64."""

import ctypes
import re
import subprocess

import numpy as np
import pytest

from kktgen.codegen.library import FLOAT_FLAGS
from kktgen.codegen.rounding.functions import INSTRUCTIONS, relative_error, routines, routines_for
from kktgen.deploy.toolchain import host_compiler
from kktgen.offline.region.calls import enclose
from kktgen.paths import FIRMWARE

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

TRUE = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "hypot")},
    **{name: getattr(np, "arc" + name[1:]) for name in ("atan", "asin", "acos", "atan2")},
    "recip": lambda x: np.where(x == 0, np.nan, 1 / x),
    "min": np.minimum,
    "max": np.maximum,
}
BINARY = ("min", "max", "hypot", "atan2")
TINY = float(np.finfo(np.float32).tiny)
SERVED = {
    **dict.fromkeys(("sin", "cos", "tan"), lambda x: abs(x) <= 8192),
    **dict.fromkeys(("asin", "acos"), lambda x: abs(x) <= 1),
    "exp": lambda x: x <= 88,
    "log": lambda x: x >= TINY,
    "sqrt": lambda x: x >= 0,
    "recip": lambda x: abs(x) >= TINY,
}
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
COUNT = 40_000
ROUNDOFF, UNDERFLOW = 2.0**-24, 2.0**-100


def compiled(folder, code, *flags):
    base = (FIRMWARE / "solver" / "kkt_base.h").read_text()
    (folder / "functions.c").write_text(f"{base}\n{routines_for(code)}\n{code}\n")
    command = [*host_compiler(), *STRICT, *FLOAT_FLAGS, "-O1", "-shared", "-fPIC", *flags, "functions.c"]
    subprocess.run([*command, "-o", "functions.so"], cwd=folder, check=True)
    loaded = ctypes.CDLL(str(folder / "functions.so"))

    def call(name, *arguments):
        arrays = [np.ascontiguousarray(a, dtype=np.float32) for a in arguments]
        out = np.empty_like(arrays[0])
        getattr(loaded, f"each_{name}")(len(out), out.ctypes, arrays[0].ctypes, arrays[-1].ctypes)
        return out.astype(float)

    return call


def loop(name, kind, statement):
    head = f"void each_{name}(int n, {kind} *out, {kind} *a, {kind} *b)"
    return f"{head} {{ (void)b; for (int i = 0; i < n; ++i) {statement}; }}\n"


@pytest.fixture(scope="module")
def call(tmp_path_factory):
    code = loop("sincos", "kkt_ball", "kkt_sincos(a[i].mid, &out[i].mid, &out[i].rad)")
    for name in TRUE:
        arguments = "a[i], b[i]" if name in BINARY else "a[i]"
        for routine, kind in ((name, "float"), (f"{name}_ball", "kkt_ball")):
            code += loop(routine, kind, f"out[i] = kkt_{routine}({arguments})")
    return compiled(tmp_path_factory.mktemp("functions"), code)


def samples(rng):
    """Ordinary numbers, numbers of every size, and those next to the places where something changes."""
    edges = rng.choice([0, 0.5, 0.625, 1, 2, 87, 88, 8192, TINY, 2**23], COUNT)
    quarters = rng.integers(0, 2 ** rng.integers(1, 14, COUNT)) * np.pi / 4
    near = np.where(rng.random(COUNT) < 0.5, edges, quarters) * (1 + rng.integers(-3, 4, COUNT) * ROUNDOFF)
    kinds = [rng.random(COUNT), 10 * rng.random(COUNT), 2 ** rng.uniform(-150, 120, COUNT), near]
    sizes = np.choose(rng.integers(0, 4, COUNT), kinds)
    return (sizes * rng.choice((-1, 1), COUNT)).astype(np.float32).astype(float)


def balls(rng):
    mid = samples(rng)
    shares = 2 ** rng.uniform(-26, 3, COUNT)
    kinds = [0 * mid, shares, shares * abs(mid), abs(mid), abs(1 - abs(mid))]
    rad = np.choose(rng.choice(5, COUNT, p=(0.1, 0.4, 0.4, 0.05, 0.05)), kinds)
    return np.stack([mid, rad], axis=1).astype(np.float32).astype(float)


def arguments_of(name, make):
    rng = np.random.default_rng(1)
    return [make(rng) for _ in range(1 + (name in BINARY))]


def ends(ball):
    return np.array([ball[:, 0] - ball[:, 1], ball[:, 0] + ball[:, 1]])


def inner_values(name, given):
    """The function at the corners of the balls, at their middles and at random points between."""
    rng = np.random.default_rng(2)
    for shares in [(0, 0), (-1, -1), (-1, 1), (1, -1), (1, 1), *rng.uniform(-1, 1, (6, 2, COUNT))]:
        points = [
            np.where(b[:, 1], b[:, 0] + s * b[:, 1], b[:, 0]) for b, s in zip(given, shares, strict=False)
        ]
        yield TRUE[name](*points)


@pytest.mark.parametrize("name", TRUE)
def test_a_routine_keeps_its_stated_error_and_is_nan_where_it_does_not_serve(call, name):
    given = arguments_of(name, samples)
    value, true = call(name, *given), TRUE[name](*given)
    served = SERVED.get(name, np.isfinite)(given[0])
    assert np.isnan(value[~served]).all()
    assert (abs(value - true) <= relative_error(name) * abs(true) + UNDERFLOW)[served].all()
    assert np.isnan(call(name, *[[np.nan]] * len(given))).all()


@pytest.mark.parametrize("name", TRUE)
def test_a_ball_holds_every_value(call, name):
    given = arguments_of(name, balls)
    mid, rad = call(f"{name}_ball", *given).T
    claimed = np.isfinite(rad)
    assert claimed.mean() > 0.2
    for true in inner_values(name, given):
        assert ((mid - rad <= true) & (true <= mid + rad))[claimed].all()
    if name in ("tan", "recip"):
        clear = given[0] * (1, 1 - 1e-6)
        assert not np.isnan(enclose(name, ends(clear)))[0, claimed & (abs(clear[:, 0]) > 1e-200)].any()


@pytest.mark.parametrize("name", TRUE)
def test_a_ball_is_the_true_range_but_for_rounding(call, name):
    given = arguments_of(name, balls)
    ball = call(f"{name}_ball", *given)
    rounded = [ends(b + (0, 16 * ROUNDOFF) * abs(b).sum(axis=1, keepdims=True)) for b in given]
    true = enclose(name, *rounded)
    ordinary = np.all([(abs(b[:, 0]) > 1e-9) & (abs(b).sum(axis=1) < 80) for b in given], axis=0)
    ordinary &= np.isfinite(true[0])
    slack = 2e-3 * (true[1] - true[0]) + 32 * ROUNDOFF * abs(true).max(axis=0) + 2 * UNDERFLOW
    if name in ("sin", "cos", "tanh"):
        assert np.nanmax(abs(ends(ball))) <= 1 + 16 * ROUNDOFF
    assert ordinary.mean() > 0.1
    assert ((ends(ball)[0] >= true[0] - slack) & (ends(ball)[1] <= true[1] + slack))[ordinary].all()


@pytest.mark.parametrize("name", TRUE)
def test_what_is_no_ball_gives_none(call, name):
    bad = np.array([(np.nan, 0), (0.5, np.nan), (0.5, np.inf), (np.inf, 0), (-np.inf, 1), (np.inf, np.inf)])
    good = np.full_like(bad, 0.25)
    for given in [(bad, good), (good, bad)] if name in BINARY else [(bad,)]:
        assert not np.isfinite(call(f"{name}_ball", *given)[:, 1]).any()


@pytest.mark.parametrize("name", TRUE)
def test_an_offline_range_holds_every_value(name):
    given = arguments_of(name, balls)
    low, high = enclose(name, *map(ends, given))
    assert np.isfinite(low).mean() > 0.2
    for true in inner_values(name, given):
        assert (np.isnan(low) | ((low <= true) & (true <= high))).all()


def test_an_offline_range_knows_crests_poles_and_unbounded_arguments():
    assert enclose("sin", np.array([1.0, 2.0])) == pytest.approx([np.sin(1), 1])
    assert enclose("cos", np.array([-np.inf, 0.0])).tolist() == [-1, 1]
    assert enclose("exp", np.array([-np.inf, np.inf])).tolist() == [0, np.inf]
    for name in ("tan", "recip", "log", "sqrt", "asin"):
        assert np.isnan(enclose(name, np.array([-0.5, 2.0]))).all()


def test_sincos_and_the_portable_root_give_the_same_bits(call, tmp_path):
    x = samples(np.random.default_rng(3))
    both = call("sincos", np.stack([x, x], axis=1))
    np.testing.assert_array_equal(both.T, [call("sin", x), call("cos", x)])
    portable = compiled(tmp_path, loop("sqrt", "float", "out[i] = kkt_sqrt(a[i])"), "-DKKT_PORTABLE_SQRT")
    x = np.append(x, np.inf)
    assert portable("sqrt", x).tobytes() == call("sqrt", x).tobytes()


def test_a_solver_carries_only_what_it_uses():
    assert set(INSTRUCTIONS) == {*TRUE, "sincos"}
    assert routines([]) == routines_for("/* kkt_sin */ kkt_abs(x)") == ""
    assert re.findall(r"^KKT_\w+ \w+ kkt_(\w+)", routines(["tanh"]), re.MULTILINE) == [
        *("nan", "with_sign_of", "exp", "tanh")
    ]
