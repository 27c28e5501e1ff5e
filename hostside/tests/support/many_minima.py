"""Random problems with several local minima, and what the Newton method says when started in each."""

import random
from dataclasses import dataclass, replace

import numpy as np

from kktgen import parse_problem
from kktgen.codegen.newton.chain import chain_of
from kktgen.codegen.newton.source import ChainSource
from kktgen.codegen.newton.starts import random_guesses
from kktgen.codegen.newton.tuning import CAUTIONS, learn_habits
from kktgen.offline.limits import Budget
from kktgen.reference.values import Values
from kktgen.results import Status


def problem_text(seed):
    """The parameters a and b are coefficients, so each point is a problem of its own."""
    draw = random.Random(seed)

    def number(low, high):
        return round(draw.uniform(low, high), 2)

    well = f"{number(0.3, 2)}*(next(x)^2 - a)^2 + b*next(x)"
    cost, rule, gain = [
        (well, "y <= 3", "u"),
        ("(next(x) - 2*b)^2", "x^2 + (y - b)^2 >= 0.4*a", "u"),
        (f"{number(0.5, 3)}*a*cos({number(2, 4)}*next(x)) + 0.5*(next(x) - b)^2", "x >= -3", "u"),
        ("(next(x) - b)^2 - 1.5*a*u^2", "-3 <= x <= 3", "u"),
        ("3*(next(x) - a)^2 + b*u", "y >= -3", f"(u^2 + {number(-0.2, 0.2)}*u)"),
    ][seed % 5]
    drift = draw.choice(["y", "sin(y)", "x*y", "tanh(y)", "x^3", "y/(1 + x^2)"])
    link = draw.choice(["u", "x*u", "x^2"])
    return f"""
        method = "newton"
        inputs = ["u"]
        horizon = {draw.randint(2, 8)}
        stage_cost = "{cost} + {number(0.05, 0.5)}*next(y)^2 + {number(0.05, 0.5)}*u^2"
        subject_to = ["{number(-2, -1)} <= u <= {number(1, 2)}", "{rule}"]
        states = {{ x = [-1.5, 1.5], y = [-1, 1] }}
        parameters = {{ a = [0, 1.5], b = [-0.5, 0.5] }}
        next.x = "{number(0.6, 1)}*x + {number(0.4, 1)}*{gain} + {number(-0.15, 0.15)}*{drift}"
        next.y = "{number(0.5, 1)}*y + {number(-0.3, 0.3)}*x + {number(-0.2, 0.2)}*{link}"
    """


@dataclass(frozen=True)
class Found:
    """Counts of points."""

    with_several: int
    proved_among_several: int
    false_proofs: int


def minima_found(text, count=150, starts=16):
    problem, rng = parse_problem(text), np.random.default_rng(0)
    chain = chain_of(problem)
    pilot, tuning, _ = learn_habits(ChainSource(chain, 1e-3), Budget(None))
    low, high = np.array([(p.low, p.high) for p in problem.parameters], dtype=float).T
    points = np.repeat(rng.uniform(low, high, (count, len(low))).astype(np.float32), starts, axis=0).astype(
        float
    )
    paths = pilot.fly(tuning, points, random_guesses(chain, tuning.habits, points, rng)).paths
    costs, proved = [], []
    for cautions in (CAUTIONS[:4], CAUTIONS[4:]):
        flights = pilot.fly(replace(tuning, cautions=cautions), points, paths)
        variables = np.array([flights.paths[:, k, j] for k, j in chain.places]).T
        costs.append(np.where(flights.answered, Values(problem).cost(points, variables), np.nan))
        proved.append(flights.status == Status.OPTIMAL)
    costs, proved = (np.transpose(table).reshape(count, -1) for table in (costs, proved))
    best = np.fmin.reduce(costs, axis=1)[:, None]
    worse = costs > best + 1e-4 * (1 + np.abs(best))
    several = worse.any(axis=1)
    return Found(several.sum(), (several & proved.any(axis=1)).sum(), (worse & proved).any(axis=1).sum())
