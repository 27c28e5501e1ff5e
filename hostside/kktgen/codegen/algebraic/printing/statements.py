"""The bodies of the functions that a solver has once, whichever sub-variety it visits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kktgen.codegen.algebraic.ellipsoids import Ellipsoid
from kktgen.codegen.algebraic.plan import Plan
from kktgen.codegen.algebraic.printing.labels import Labels
from kktgen.codegen.algebraic.printing.writer import StatementWriter, with_unused
from kktgen.codegen.algebraic.routes.effort import code_work
from kktgen.codegen.rounding.operations import Op, ordered

_ROUGH_GAIN = 20
"""Rough bounds get their own code if they save this much work."""


@dataclass(frozen=True)
class Body:
    text: str
    work: int
    """What its caller pays."""
    rough: bool = False
    """It has rough error bounds beside the sharp ones."""

    def __str__(self) -> str:
        return self.text


def preparation(plan: Plan, labels: Labels) -> Body:
    program, prepared = plan.program, plan.prepared
    values, errors = prepared.stored[::2], prepared.stored[1::2]
    if prepared.offset_scale and not plan.tape:  # only the search has a use for the offset's error
        errors = errors[:-1]
    refusals = [[gate] for gate in prepared.gates] + [list(tests) for tests in prepared.conflicts]
    notes = [f"It breaks {row.name}" for row in program.gates]
    notes += [f"No point meets {program.describe(conflict.rows)}" for conflict in plan.frame.conflicts]
    write = StatementWriter(
        [*values, *(test.value for tests in refusals for test in tests)],
        [*errors, *(test.error for tests in refusals for test in tests)],
    )
    for tests, note in zip(refusals, notes, strict=True):
        sides: list[str] = []
        for test in tests:
            value = write(test.value)
            value = f"kkt_abs({value})" if test.equality else f"-({value})" if test.negated else value
            sides.append(f"{value} {'>=' if sides else '>'} {write(test.error)}")
        write.line(f"if ({' && '.join(sides)}) {{")
        write.note(note)
        write.line("return 0;")
        write.line("}")
    for index, (value_op, term) in enumerate(zip(values, labels.terms(), strict=True)):
        place, bounded = len(program.parameters) + 2 * index, index < len(errors)
        write.note(f"p[{place}] is {term}{f', and p[{place + 1}] bounds its error' * bounded}.")
        write.assign(f"p[{place}]", value_op)
        if bounded:
            write.assign(f"p[{place + 1}]", errors[index])
    write.line("return 1;")
    return Body(with_unused(str(write), "p"), write.work)


def _candidate_writer(labels: Labels, values: Sequence[Op], errors: Sequence[Op]) -> StatementWriter:
    write = StatementWriter(values, errors)
    names = {op.name for op in ordered([*values, *errors])}
    for index, name in enumerate(labels.program.variables):
        if name in names:
            write.line(f"const float {name} = a->u[{index}]; {labels.remark(name)}")
    if "rad" in names:
        write.line("const float rad = a->rad;")
    return write


def _is_worth(values: Sequence[Op], sharp: Sequence[Op], rough: Sequence[Op]) -> bool:
    known = set(ordered(values))
    return code_work(sharp, known) - code_work(rough, known) >= _ROUGH_GAIN


def _balls(
    labels: Labels, name: str, values: Mapping[str, Op], sharp: Sequence[Op], rough: Sequence[Op] | None
) -> Body:
    """`values` has the operation for each label."""
    if rough is None or not _is_worth(list(values.values()), sharp, rough):
        rough = ()
    write = _candidate_writer(labels, list(values.values()), [*sharp, *rough])

    def bounds(errors: Sequence[Op]) -> None:
        with write.scope():
            for index, op in enumerate(errors):
                write.assign(f"{name}[{index}].rad", op)

    for index, (label, op) in enumerate(values.items()):
        write.assign(f"{name}[{index}].mid", op, label)
    if rough:
        write.open_paid("if (sharp && KKT_AFFORD(*work, PRICE)) {")
        bounds(sharp)
        write.close_paid()
        write.line("} else {")
        bounds(rough)
        write.line("}")
    else:
        bounds(sharp)
    return Body(with_unused(str(write), "p", "a", "sharp", name, "work"), write.work, bool(rough))


def limited(plan: Plan, labels: Labels) -> Body:
    ranges = plan.assessment.ranges
    values = {labels.limits(each): each.value for each in ranges}
    rough = [each.rough for each in ranges] if plan.multipliers else None
    return _balls(labels, "limited", values, [each.error for each in ranges], rough)


def gradient(plan: Plan, labels: Labels) -> Body:
    balls = plan.assessment.gradient
    values = {f"in {name}": ball.op for name, ball in zip(plan.program.problem.variables, balls, strict=True)}
    errors = [error for ball in balls for error in ball.error]
    return _balls(labels, "g", values, errors, plan.assessment.rough_gradient)


def _assigned(write: StatementWriter, places: Mapping[str, Op], *arguments: str) -> Body:
    for place, op in places.items():
        write.assign(place, op)
    return Body(with_unused(str(write), *arguments), write.work)


def price(plan: Plan, labels: Labels) -> Body:
    """Only the search has a use for the cost's error."""
    cost, sharp, rough = plan.assessment.cost, plan.assessment.cost_error, plan.assessment.rough_cost_error
    errors = [sharp] if plan.tape else []
    if errors and (plan.multipliers or plan.shortcut) and _is_worth([cost], [sharp], [rough]):
        errors.append(rough)
    write = _candidate_writer(labels, [cost], errors)
    write.assign("a->cost", cost)
    work = write.work
    for line, error in zip(("if (sharp) {", "} else {"), errors, strict=False):
        if len(errors) > 1:
            write.line(line)
        with write.scope():
            write.assign("a->cost_rad", error)
        work = write.work if error is sharp else work
    if len(errors) > 1:
        write.line("}")
    return Body(with_unused(str(write), "p", "sharp"), write.work if len(errors) < 2 else work + _ROUGH_GAIN)


def pull(labels: Labels, value: Op, error: Op) -> Body:
    return _assigned(_candidate_writer(labels, [value], [error]), {"pull.mid": value, "pull.rad": error})


def site(ellipsoid: Ellipsoid) -> Body:
    write = StatementWriter(list(ellipsoid.values.values()), list(ellipsoid.errors.values()))
    return _assigned(write, {f"site->{at}": op for at, op in (ellipsoid.values | ellipsoid.errors).items()})


def model(struct: str, places: Mapping[str, Op], values: Sequence[Op], *arguments: str) -> Body:
    """`values` are the operations that are no error bounds."""
    write = StatementWriter([], list(places.values()), among=values)
    return _assigned(write, {f"{struct}->{place}": op for place, op in places.items()}, struct, *arguments)
