"""A chain and its tuning as C. The template only prints."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from kktgen.codegen.emit.assembly import Engine, make_library, runtime
from kktgen.codegen.emit.literals import literal
from kktgen.codegen.emit.tables import Macro
from kktgen.codegen.library import Library
from kktgen.codegen.newton import reading
from kktgen.codegen.newton.calculus import Calculus
from kktgen.codegen.newton.chain import FINAL, MOVE, Chain
from kktgen.codegen.newton.edges import watched
from kktgen.codegen.newton.tables import GUESSES, INSIDE, PROOFS, Tuning, tables_of
from kktgen.codegen.newton.tubes import Tubing
from kktgen.codegen.rounding.functions import routines_for
from kktgen.codegen.rounding.straight import Listing
from kktgen.problem.expr import ZERO

ITERATIONS = 120
"""The most sweeps from one guess."""
KEPT = 90.875
"""Marks the memory of a warm start as written."""
PATH_AT = 3
"""Where the trajectory begins in the memory of a warm start."""

_TEMPLATE = Path(__file__).parent / "templates" / "newton.c.j2"
_PARTS = ("KKT_MOVE", "KKT_ARRIVAL", "KKT_FINAL")
_LONGEST_PROOF = 16_000
"""Instructions in the code that encloses one step, which is about 64 kB."""
_LONGEST_INLINE = 250


class ChainSource:
    """The code of a chain, which no tuning changes."""

    def __init__(self, chain: Chain, tolerance: float) -> None:
        self.chain, self.tolerance = chain, tolerance
        self.symbols = symbols = reading.Symbols(chain)
        self.calculus = calculus = [Calculus(symbols, part) for part in range(3)]
        tubing = [Tubing(symbols, part) for part in range(3)]
        self.crossing = any(
            chain.form(MOVE).sign(high - low) <= 0 for u in chain.inputs for low in u.lows for high in u.highs
        )
        self.rest = any(part.rest is not ZERO or part.doubtful for part in tubing)
        self.single = {
            "prepare": reading.preparation(symbols),
            "constant_cost": reading.constant_cost(symbols),
            "bounds": reading.bounds(symbols, MOVE),
        }
        self.by_part: dict[str, list[Listing]] = {}

        def add(parts: Iterable[Calculus | Tubing], *names: str) -> None:
            self.by_part |= {name: [getattr(part, name)() for part in parts] for name in names}

        add(calculus, "evaluate", "differentiate", "roundings")
        self.watched = max(len(watched(chain, part)) for part in range(3))
        if self.watched:
            add(calculus, "watch")
        if not chain.convex and sum(part.size for part in self.by_part["differentiate"]) < _LONGEST_PROOF / 3:
            add(calculus, "enclose")
            if sum(part.size for part in self.by_part["enclose"]) > _LONGEST_PROOF:
                del self.by_part["enclose"]
        self.proves = "enclose" in self.by_part
        if self.proves or chain.rows or self.crossing:
            add(tubing, "narrow", "constrain", "least_squares")
            self.single["reach"] = tubing[MOVE].reach()
        if self.proves and self.rest:
            add(tubing, "least_rest")
        if chain.rows:
            add(calculus, "enclose_gradient")

    @property
    def slots(self) -> int:
        return sum(1 if part == FINAL else self.chain.steps for part, _ in self.chain.rows)

    @property
    def memory(self) -> int:
        return PATH_AT + (self.chain.steps + 1) * len(self.chain.entries) + self.slots

    @cached_property
    def _links(self) -> list[tuple[int, int]]:
        chain = self.chain
        return [
            (a, i)
            for a, expr in enumerate(chain.model)
            for i, z in enumerate(chain.entries)
            if z in expr.symbols
        ]

    def _own(self, *names: str) -> int:
        """The instructions of some functions, along the whole chain."""
        total = 0
        for name in names:
            move, arrival, final = (part.instructions for part in self.by_part.get(name, [Listing()] * 3))
            total += self.chain.steps * (move + arrival) + final
        return total

    @cached_property
    def prices(self) -> dict[str, int]:
        """About the most instructions of each piece of work."""
        chain, slots = self.chain, self.slots
        steps, x, z = chain.steps, chain.states, len(chain.entries)
        u, unrolled = z - x, z <= 8
        product = 2.6 if unrolled else 7.0
        links = len(self._links) if unrolled else x * z
        square = z * (z + 1) / 2
        algebra = product * (links * (x + (z + 1) / 2 + 1) + sum(j * (j + 3) / 2 for j in range(x, z)))
        algebra += 0 if unrolled else 8 * z * z
        rows = slots * (25 + product * square) + (0 if unrolled else 30 * steps * len(chain.rows))
        bounds = self.single["bounds"].instructions
        sweep = (
            self._own("differentiate")
            + rows
            + steps * (algebra + bounds + 55 * u + 6 * x * x + 12 * z + 25)
            + 40 * z
        )
        roll = (
            self._own("evaluate")
            + 25 * slots
            + steps * (bounds + u * (30 + 1.5 * product * z) + 6 * z + 15)
            + 60
        )
        tube = self._own("narrow", "constrain", "least_squares") + 60 * z
        tube += steps * (self.single.get("reach", Listing()).instructions + 45 * z + 30)
        bent = len(self.calculus[MOVE].bent) if self.proves else 0
        proof = self._own("enclose") + rows + 30 * slots
        proof += steps * (
            1.3 * algebra
            + bounds
            + 25 * z
            + 3 * product * square
            + 30 * u
            + bent * (40 + 8 * z + 2 * product * x * x)
        )
        prices = {
            "SWEEP": sweep,
            "ROLL": roll,
            "SHAKE": self._own("roundings") + 20 * slots + steps * (16 * z + 10 * u + 10),
            "INNER": self._own("differentiate")
            + (slots + steps * u) * (330 + 6 * z)
            + steps * (x + 2) * (20 + 7 * z),
            "WATCH": 2 * self._own("watch") + (2 * steps + 1) * (40 + 14 * self.watched),
            "SURVEY": 45 * slots + 60,
            "GUESS": 2 * roll + 30 * slots + steps * (z * (20 + 4 * u) + 15 * u),
            "OFFER": 14 * len(chain.places) + 6 * self.memory + 40,
            "OPENING": steps * (4 * z + 8) + (tube + self._own("least_rest") if self.rest else 0),
            "PROOF": tube + proof,
            "REFUTE": tube + self._own("enclose_gradient") + steps * (150 * z + 100 * len(chain.rows) + 150),
        }
        return {name: math.ceil(price) for name, price in prices.items()}

    def _macros(self, tuning: Tuning) -> list[Macro]:
        chain = self.chain
        x, z = chain.states, len(chain.entries)
        inline = sum(part.size for parts in self.by_part.values() for part in parts) < _LONGEST_INLINE * len(
            self.by_part
        )

        def mask(bits: Iterable[int], suffix: str = "u") -> str:
            return f"{sum({1 << bit for bit in bits}):#x}{suffix}"

        held = [j % 32 for j, given in enumerate(chain.inputs) if given.held is not ZERO]
        bounded = any(given.lows or given.highs or given.held is not ZERO for given in chain.inputs)
        entries = max(1, len(tuning.table))
        return [
            Macro("STEPS", chain.steps, "of the horizon"),
            Macro("X", x, "states: " + ", ".join(chain.names[:x])),
            Macro("U", z - x, "inputs: " + ", ".join(chain.names[x:][:12]) + ", ..." * (z - x > 12)),
            *(
                Macro(f"{name[4:]}_ROWS", len(part.rows), f"rows of the part {name}")
                for name, part in zip(_PARTS, chain.parts, strict=True)
            ),
            Macro(
                "LINKS",
                mask((a * z + i for a, i in self._links if z <= 8), "ull"),
                "which entries each next state depends on",
            ),
            Macro(
                "BENT",
                mask(a % 32 for a in self.calculus[MOVE].bent) if self.proves else 0,
                "the next states whose slopes vary",
            ),
            Macro("HELD", mask(held), "the inputs whose moves are held"),
            Macro("BOUNDED", int(bounded), "an input has a bound"),
            Macro("CROSSING", int(self.crossing), "an input's bounds may cross"),
            Macro("CURVED", int(not all(map(chain.is_affine, chain.model))), "the model is nonlinear"),
            Macro("CONVEX", int(chain.convex), "every local minimum is global"),
            Macro("INTERIOR", int(INSIDE in tuning.order), "a guess goes through the interior"),
            Macro("WATCHED", self.watched, "the most arguments that kkt_watch writes"),
            Macro("PROVES", int(self.proves), "a local minimum may be proved global"),
            Macro("REST", int(self.rest), "the cost is more than a sum of squares"),
            Macro("TOLERANCE", literal(self.tolerance), "a share of the optimizer's size"),
            Macro("KEPT", literal(KEPT), "marks the memory of a warm start as written"),
            Macro("ITERATIONS", ITERATIONS, "the most sweeps from one guess"),
            Macro("GUESSES", GUESSES, "the most guesses"),
            Macro("PROOFS", PROOFS, "the most tries of the proof"),
            Macro("ENTRIES", entries, "of the table of starts"),
            Macro(
                "MODEL", "KKT_INLINE" if inline else "KKT_OUTLINE", "how the problem's functions are compiled"
            ),
            *(Macro(f"{name}_PRICE", price, "about its instructions") for name, price in self.prices.items()),
            Macro(
                "NEAREST_PRICE", entries * (20 + 22 * len(chain.problem.parameters)), "about its instructions"
            ),
        ]

    @cached_property
    def _bodies(self) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
        return {name: str(listing) for name, listing in self.single.items()}, {
            name: dict(zip(_PARTS, map(str, listings), strict=True))
            for name, listings in self.by_part.items()
        }

    def _context(self, tuning: Tuning, constant: bool) -> dict[str, object]:
        single, by_part = self._bodies
        single = single if constant else single | {"constant_cost": "return 0.0f;"}
        files = [
            "kkt_model.h",
            "kkt_riccati.h",
            *["kkt_tube.h"] * ("reach" in single),
            "kkt_penalties.h",
            "kkt_descent.h",
        ]
        files += [
            *["kkt_interior.h"] * (INSIDE in tuning.order),
            *["kkt_proof.h"] * self.proves,
            "kkt_starts.h",
        ]
        method = [runtime(f"newton/{name}") for name in files]
        text = "\n".join(
            [*method, *single.values(), *(body for parts in by_part.values() for body in parts.values())]
        )
        return {"single": single, "by_part": by_part, "method": method, "routines": routines_for(text)}

    def library(self, tuning: Tuning, *, constant: bool = True) -> Library:
        """A draft leaves out the cost's `constant`, whose rounding would hide how minima differ."""
        chain = self.chain
        if chain.convex:
            verdict = "The problem is convex, so that is the global minimum."
        elif self.proves:
            verdict = "It tries to prove that none is cheaper. Where that fails, the status is local."
        else:
            verdict = "The model is too large for a proof that it is global, so the status is local."
        engine = Engine(
            _TEMPLATE,
            "newton",
            f"Newton steps along the horizon find a local minimum. {verdict}",
            tuning.work,
            self._macros(tuning),
            tables_of(chain, tuning, self.symbols.columns),
            self._context(tuning, constant),
            terms=2 * len(self.symbols.terms),
            memory=self.memory,
            tolerance=self.tolerance,
            local=not chain.convex,
        )
        return make_library(chain.problem, engine)
