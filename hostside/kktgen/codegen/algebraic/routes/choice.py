"""Choose quick routes by their work and their error bounds at the samples.

Sub-varieties that differ only in the ends of ranges form a family, and follow one recipe. That pools
their samples, and gives them the same code.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from kktgen.codegen.algebraic.routes.drafts import Drafter, RouteDraft
from kktgen.codegen.algebraic.routes.polish import polish_route
from kktgen.codegen.algebraic.routes.route import Flags, Rating, Route, rate
from kktgen.codegen.rounding.balls import Mode

_FINALISTS = 2
_NEEDS_POLISH = 0.7
"""A family gets the Newton step if its radius at any sample is this share of the tolerance."""
_T = TypeVar("_T")


@dataclass(frozen=True)
class RouteChoice:
    route: Route
    polish: Route | None
    blur: float
    """The worst at any sample that it wins, as a share of the tolerance."""


@dataclass(frozen=True)
class _Recipe:
    """Which option to take at each decision. Any is sound, so a member that lacks one takes its last."""

    start: int
    schemes: tuple[int, ...] = ()
    modes: tuple[Mode, ...] = ()
    """Of each error bound, from the last."""


@dataclass(frozen=True)
class _Attempt:
    recipe: _Recipe
    drafts: list[RouteDraft]
    score: float


def _pick(options: Sequence[_T], index: int) -> _T:
    return options[min(index, len(options) - 1)]


def _mixed(by_mode: dict[Mode, Route], modes: Sequence[Mode]) -> Route:
    """Every mode computes the same values, so each error bound may come from the mode that suits it."""
    route = by_mode[modes[0]]
    return route.with_errors(
        [by_mode[_pick(modes, i)].errors[-1 - i] for i in range(len(route.errors))][::-1]
    )


class _Panel:
    """The members at whose samples a family's recipe is decided."""

    def __init__(self, members: Sequence[Drafter], polishes: Flags) -> None:
        self.members, self.polishes = members, polishes

    def score(self, drafts: Sequence[RouteDraft], routes: Sequence[Route] = ()) -> float:
        routes = routes or [member.route(draft) for member, draft in zip(self.members, drafts, strict=True)]
        own = [rate(r, d.roots, m.trial) for r, d, m in zip(routes, drafts, self.members, strict=True)]
        blur, matters = np.concatenate([r.blur for r in own]), np.concatenate([r.matters for r in own])
        return Rating(sum(rating.work for rating in own) / len(own), blur, matters).score(self.polishes)

    def drafted(self, start: int) -> _Attempt | None:
        """Take the best scheme for each variable in turn, as the sharpest error bounds rate it."""
        best = _Attempt(_Recipe(start), [member.start(start, Mode.FINE) for member in self.members], 0.0)
        for _ in self.members[0].program.variables:
            steps = [member.schemes(draft) for member, draft in zip(self.members, best.drafts, strict=True)]
            if not all(schemes for _, schemes in steps):
                return None
            attempts = []
            for index in range(max(len(schemes) for _, schemes in steps)):
                drafts = [
                    member.extended(draft, name, _pick(schemes, index))
                    for member, draft, (name, schemes) in zip(self.members, best.drafts, steps, strict=True)
                ]
                attempts.append(
                    _Attempt(_Recipe(start, (*best.recipe.schemes, index)), drafts, self.score(drafts))
                )
            best = min(attempts, key=lambda attempt: attempt.score)
        return best

    def thinned(self, attempt: _Attempt) -> _Attempt:
        """Take the best mode for the whole route, and then a better one for each bound in turn."""
        pairs = zip(self.members, attempt.drafts, strict=True)
        by_mode = [
            {mode: member.route(member.in_mode(draft, mode)) for mode in Mode} for member, draft in pairs
        ]

        def tried(modes: tuple[Mode, ...]) -> _Attempt:
            score = self.score(attempt.drafts, [_mixed(own, modes) for own in by_mode])
            return _Attempt(replace(attempt.recipe, modes=modes), attempt.drafts, score)

        count = len(by_mode[0][Mode.FINE].errors)
        best = min((tried((mode,) * count) for mode in Mode), key=lambda option: option.score)
        for i in range(count if count > 1 else 0):
            modes = best.recipe.modes
            others = [tried((*modes[:i], mode, *modes[i + 1 :])) for mode in Mode if mode is not modes[i]]
            best = min([best, *others], key=lambda option: option.score)
        return best


def _followed(member: Drafter, recipe: _Recipe) -> RouteDraft | None:
    draft = member.start(recipe.start, recipe.modes[0])
    for index in recipe.schemes:
        name, schemes = member.schemes(draft)
        if not schemes:
            return None
        draft = member.extended(draft, name, _pick(schemes, index))
    return draft


def choose_routes(members: Sequence[Drafter], may_pivot: bool, hurried: bool) -> list[RouteChoice]:
    """A choice for each member, or none if the eliminant is too large.

    Pivoting takes no Newton step, so where it may be used the routes must be sharp by themselves.
    When `hurried`, a family that won at no sample tries one start only.
    """
    ranked = sorted(members, key=lambda member: (-member.trial.wins.sum(), -member.trial.matters.sum()))
    thorough = not hurried or bool(ranked[0].trial.wins.any())
    judges = ranked[: 1 + thorough]
    with np.errstate(all="ignore"):
        polish = {member: polish_route(member) for member in judges}
        succeeds = [own[1] if own else np.zeros_like(member.trial.wins) for member, own in polish.items()]
        panel = _Panel(judges, np.concatenate(succeeds) & (not may_pivot))
        starts = sorted(range(len(judges[0].starts)), key=judges[0].length)
        attempts = itertools.islice(filter(None, map(panel.drafted, starts)), None if thorough else 1)
        if not (rated := sorted(attempts, key=lambda attempt: attempt.score)):
            return []
        finalists = [attempt for attempt in rated[:_FINALISTS] if attempt.score < 1.5 * rated[0].score]
        best = min(map(panel.thinned, finalists), key=lambda attempt: attempt.score)

        known = dict(zip(judges, best.drafts, strict=True))
        routes, blurs = [], []
        for member in members:
            if (draft := known.get(member) or _followed(member, best.recipe)) is None:
                return []
            modes = best.recipe.modes
            route = _mixed(
                {mode: member.route(member.in_mode(draft, mode)) for mode in dict.fromkeys(modes)}, modes
            )
            routes.append(member.backed_up(draft, route))
            blurs.append(rate(route, draft.roots, member.trial).blur)
        useful = routes[0].paired or any(
            (own & (blurs[members.index(judge)] > _NEEDS_POLISH)).any()
            for judge, own in zip(judges, succeeds, strict=True)
        )
        steps = [(polish.get(member) or polish_route(member)) if useful else None for member in members]
    return [
        RouteChoice(route, step[0] if step else None, float(blur[member.trial.wins].max(initial=0.0)))
        for member, route, step, blur in zip(members, routes, steps, blurs, strict=True)
    ]
