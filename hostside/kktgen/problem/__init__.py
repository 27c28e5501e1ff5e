"""Files and Python objects in, one exact program out."""

from kktgen.problem.builders import mpc_problem, next_of, prev_of, problem_text, soft, static_problem
from kktgen.problem.load import load_problem, parse_problem
from kktgen.problem.model import Constraint, Control, Parameter, Problem

__all__ = [
    "Constraint",
    "Control",
    "Parameter",
    "Problem",
    "load_problem",
    "mpc_problem",
    "next_of",
    "parse_problem",
    "prev_of",
    "problem_text",
    "soft",
    "static_problem",
]
