"""Problem files as people type, paste and save them, and the messages for those that are wrong."""

import contextlib
import json
import random
import re
from fractions import Fraction

import pytest
from support import DATA
from support.problem_values import value_of

from kktgen.errors import InputError, LimitError
from kktgen.paths import EXAMPLES
from kktgen.problem import load_problem, parse_problem

DUFFING = (DATA / "control" / "duffing.toml").read_text()
FINGERPRINT = parse_problem(DUFFING).fingerprint
MINUS, TIMES = "\u2212", "\u00d7"


def static(cost, constraint="x <= 1"):
    return parse_problem(
        f'variables = ["x", "y"]\nminimize = {json.dumps(cost)}\nsubject_to = [{json.dumps(constraint)}]'
    )


def duffing(old, new):
    assert old in DUFFING
    return parse_problem(DUFFING.replace(old, new), "d.toml")


def test_the_fingerprint_of_a_problem_never_changes():
    assert FINGERPRINT == "882a259a6c07587f"
    assert duffing("0.3", "0.31").fingerprint != FINGERPRINT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    text = "# D\u00e4mpfung\n" + DUFFING.replace("h*x1^3", "h\u00b7x1\u00b3")
    (path := tmp_path / "d.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load_problem(path).fingerprint == FINGERPRINT


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.05", ".05"),
        ("0.05", "0,05"),
        ("0.05", "5e-2;  % seconds"),
        ("0.05", '"1/20"'),
        ("0.05", '"zeta/6"'),
        ("[-5, 5]", f"[{MINUS}5., 05]"),
        ("[-5, 5]", '["-100*h", 5]'),
        ('"x1 + h*x2"', "\u201cx1 + h*x2\u201d"),
        ('"x1 + h*x2"', '"""x1 + ...\n  h.*x2;"""'),
        (" = ", "\u00a0=\t"),
        ("zeta", "\u03b6"),
        ("horizon", "Horizon"),
        ("stage_cost", "stage-cost"),
        ("[states]", "[STATES]"),
        ('["u"]', '"u"'),
        ("<=", "\u2264"),
        ("<=", "<"),
        ("0.1*u^2", "0,1 u\u00b2"),
        ("next(x1)", "next( x\u2081 )"),
        (DUFFING, f"```toml\n{DUFFING}```\n"),
    ],
    ids=lambda text: text[:20],
)
def test_other_spellings_give_the_same_solver(old, new):
    assert duffing(old, new).fingerprint == FINGERPRINT


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("x**2^2", 81),
        ("x - y - 1", -3),
        ("x/2/3", "1/2"),
        ("x/2*y", "15/2"),
        ("2^-1*x", "3/2"),
        ("x*-y", -15),
        ("1e-3*x", "3/1000"),
        (".5*x + 2.*y", "23/2"),
        ("x.^2.*y./4", "45/4"),
        (f"{MINUS}x\u00b2 {MINUS} 2\u00b7y", -19),
        (f"2{TIMES}10\u207b\u00b3 x", "6/1000"),
        ("\u00bdx\u00b2", "9/2"),
        ("2x^2 + 3(y - 1)", 30),
        ("(x + 1)(y - 1)", 16),
        ("2*[x + {y - 1}]", 14),
        ("sqrt(4)*x + sin(pi) + max(1,2)", 8),
        ("pi", "3.14159265359"),
    ],
)
def test_expressions(text, value):
    assert value_of(static(text).cost, x=3, y=5) == Fraction(value)


def test_decimals_are_exact():
    assert (
        static("0.144*x^2").fingerprint
        == static("18/125*x^2").fingerprint
        == static("x^2*18/125").fingerprint
    )


def test_chains_and_their_names():
    rows = static("x", "4 \u2265 2x > y = 1").constraints
    assert [(row.name, value_of(row.expr, x=3, y=5), row.equality) for row in rows] == [
        ("2*x <= 4", 2, False),
        ("2*x >= y", -1, False),
        ("y == 1", 4, True),
    ]


NAMES = "E I S N O Q e pi beta gamma lambda if int exp lqr name horizon sample_time fit states \u03b8"


@pytest.mark.parametrize("name", NAMES.split())
@pytest.mark.parametrize("role", ["zeta", "x2", "u"])
def test_any_name_serves(name, role):
    text = re.sub(rf"\b{role}\b", name, DUFFING)
    problem, usual = parse_problem(text), parse_problem(DUFFING)
    point = (1, 2, 3, 4, 5)
    costs = [
        value_of(p.cost, **dict(zip(p.parameter_names + p.variables, point, strict=True)))
        for p in (problem, usual)
    ]
    assert costs[0] == costs[1]


def test_the_file_names_a_problem_that_has_no_name(tmp_path):
    (path := tmp_path / "my tank-2.toml").write_text(DUFFING.replace('name = "duffing"', ""))
    assert load_problem(path).name == "my_tank_2"


def test_an_error_gives_file_line_key_column_and_nearest_name():
    with pytest.raises(InputError) as caught:
        duffing("2*zeta", "2*zetta")
    assert str(caught.value) == (
        "d.toml:18: next.x2, column 16: unknown name 'zetta'; did you mean 'zeta'?\n"
        "    -h*x1 + (1 - 2*zetta*h)*x2 + h*u - h*x1^3\n"
        "                   ^^^^^"
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "d.toml:4: horizn: unknown key; did you mean 'horizon'?"),
        ("subject_to", "constraints", "did you mean 'subject_to'?"),
        ("horizon = 3", "", "'horizon' is missing"),
        ("horizon = 3", "horizon = 2.5", "d.toml:4: horizon: expected a whole number"),
        ("horizon = 3", "horizon = true", "expected a number"),
        ("horizon = 3", "horizon = 3\nhorizon = 4", "d.toml:5: horizon: this key or table is given twice"),
        ("horizon = 3", 'horizon = 3\nminimize = "u"', "it has no place in an MPC problem"),
        ("horizon = 3", "horizon = 3\ncontrol_horizon = 4", "longer than the horizon"),
        ("horizon = 3", 'horizon = 3\nterminal_cost = "u^2"', "u cannot be used here"),
        (
            "zeta = 0.3",
            'zeta = 0.3\nterminal_cost = "x1^2"',
            "d.toml:11: constants.terminal_cost: this line is inside",
        ),
        ("zeta = 0.3", "zeta = 0.3\ncontrol_horizon = 1", "this line is inside [constants]"),
        ("0.3", "nan", "expected a finite number"),
        (
            "0.3",
            "3/10",
            "d.toml:10: zeta: expected newline or end of document after a statement; anything but a",
        ),
        ("0.3", "30%", "d.toml:10: zeta:"),
        ("0.3", "30 %", "d.toml:10: zeta:"),
        ("0.3", "1,250", "d.toml:10: 1,250 is ambiguous"),
        ("0.3", '"2*zeta"', "defined in terms of itself"),
        ("0.3", '"x1"', "'x1' is not a constant"),
        ("zeta = 0.3", "u = 0.3", "'u' is already a constant"),
        ("zeta = 0.3", "zeta = 0.3\nu_1 = 1", "'u_1' is already a constant"),
        ("x1 = [-5, 5]", "x1 = [5, -5]", "d.toml:13: states.x1: the range is reversed"),
        ("x1 = [-5, 5]", "x1 = [-5,5, 5,5]", "write decimals with a point"),
        ("x1 = [-5, 5]", "x1 = [1, 1]", "the range has no width"),
        ("x1 = [-5, 5]", "x1 = [-5 5]", "a comma or ] is missing"),
        ('x1 = "x1 + h*x2"', "", "the state 'x1' has no line here"),
        ('x1 = "x1', 'X1 = "x1', "did you mean 'x1'?"),
        ('h*x2"', "h*x2", "d.toml:17: x1: the closing quote is missing"),
        ("-5 <= x2 <= 5", "x2", "d.toml:6: subject_to, entry 2, column 1: a constraint needs"),
        ("-5 <= x2 <= 5", "-5 = x2 = 5", "no value equals both ends"),
        ("-5 <= x2 <= 5", "|x2| <= 5", "write |x| <= 1 as"),
        ("0.1*u^2", "prev(u)^2", "add u_prev = [low, high]"),
        ("0.1*u^2", "next(u)", "next() takes a state"),
        ("next(x1)", "x1(k+1)", "next(x) for x(k+1)"),
        ("x1^3", "abs(x1)", "column 37: 'abs(x1)' has a kink or a jump"),
        ("x1^3", "(-2)^x1", "the base must be above zero"),
        ("horizon = 3", 'horizon = 3\nmethod = "newtn"', "unknown method 'newtn'; did you mean 'newton'?"),
        ("x1^3", "x1/(h - 0.05)", "division by zero"),
        ("x1^3", "1/2x1", "can be read in two ways"),
        ("x1^3", "x1 x2", "an operator such as * is missing"),
        ("x1^3", "(x1", "never closed"),
        ('"duffing"', '"2; x"', "cannot begin a C name"),
        ("# Duffing", "Duffing", "d.toml:1: expected key = value"),
    ],
)
def test_errors(old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        duffing(old, new)


def test_no_text_is_run(tmp_path):
    with pytest.raises(InputError, match="unexpected character"):
        static(f"__import__('pathlib').Path('{tmp_path}/ran').touch()")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x1^3", "9^9^9^9"),
        ("x1^3", "x1^1000000"),
        ("x1^3", "1e999999999"),
        ("x1^3", "exp(1000)"),
        ("x1^3", "(" * 5000 + "x1" + ")" * 5000),
        ("x1^3", "x1+" * 50_000 + "1"),
        ("0.3", "1e999999999"),
        ("0.3", "9" * 10_000),
        ("0.3", "[" * 5000 + "]" * 5000),
        ("horizon = 3", "horizon = 1000000000"),
        ("[-5, 5]", "[0, 1e40]"),
    ],
    ids=lambda text: text[:20],
)
def test_limits(old, new):
    with pytest.raises(LimitError):
        duffing(old, new)


def test_a_damaged_file_is_read_or_refused_but_never_crashes():
    chance = random.Random(0)
    words = [
        *"\"'[]{}()=,;.^/-#k\n0\u00b2\u00bd\u03b8",
        "1e60",
        "true",
        "inf",
        "[fit]",
        "sin(",
        "next",
        "2020-01-01",
        "[]",
        "{}",
    ]
    refused = 0
    typed = [DATA / "typed" / f"{name}.toml" for name in ("matrices", "preview", "ratio", "onoff")]
    short = [EXAMPLES / f"{name}.toml" for name in ("boost", "keepout", "motor", "pendulum", "vanderpol")]
    for path in [*typed, *short] * 40:
        pieces = re.findall(r"\w+|\W", re.sub(r" *#.*", "", path.read_text()))
        at = chance.randrange(len(pieces))
        pieces[at : at + chance.randrange(3)] = [chance.choice(chance.choice([words, pieces]))]
        refused += 1
        with contextlib.suppress(InputError):
            parse_problem("".join(pieces))
            refused -= 1
    assert 200 < refused < 360


def test_a_name_that_loses_its_accents_is_shown_as_it_was_read():
    problem = parse_problem('name = "Kühler"\nvariables = ["x"]\nminimize = "x^2"')
    assert (problem.name, problem.warnings) == ("Kuhler", ("the name 'Kühler' is spelled Kuhler in C",))
