"""Seeded small problems as TOML text. Each has a minimum wherever it is feasible.

The numbers are round and many terms are missing, so that symmetries, ties and vanishing coefficients
are common. Beside general programs and control problems there are exact fits, whose best cost is zero,
equalities that factor, and linear programs. Half of the problems are then moved into units far from one,
and some get a constant in their cost.
"""

import json
import random
import re
from decimal import Decimal

import numpy as np

_NUMBERS = ["1", "1", "2", "0.5", "3", "0.3", "1.5", "0.25", "0.7"]
_RANGES = [(-1, 1), (-2, 2), (-1, 1), (0, 2), (-0.5, 1.5), (0.5, 2)]
_UNITS = ["1", "0.0001", "0.001", "0.02", "240", "1000", "10000"]


def problem_text(seed):
    return _Draw(seed).text(f"random_{seed}")


def sample_points(ranges, seed, count=12):
    """Zero, corners, points with zeros or nearly so, and plain ones. Single precision holds each exactly."""
    if not ranges:
        return [()]
    draw = random.Random(seed)

    def value(kind, low, high):
        if kind == "mixed":
            kind = draw.choice(["zero", "zero", "corner", "middle", "beside", "plain"])
        zero = min(max(0.0, low), high)
        return {
            "zero": zero,
            "corner": draw.choice([low, high]),
            "middle": low + (high - low) * draw.choice([0.25, 0.5, 0.75]),
            "beside": zero + (high - low) * draw.choice([1e-7, -1e-5, 1e-3]),
            "plain": draw.uniform(low, high),
        }[kind]

    kinds = ["zero", "corner", "corner", *(["mixed", "plain"] * count)][:count]
    rows = [[value(kind, float(low), float(high)) for low, high in ranges.values()] for kind in kinds]
    return list(dict.fromkeys(map(tuple, np.float32(rows).tolist())))


class _Draw(random.Random):
    def text(self, name):
        self.ranges = {}
        kinds = [self._static, self._control, self._exact_fit, self._either_or, self._linear_program]
        table = self.choices(kinds, [7, 4, 3, 3, 3])[0]()
        if "minimize" in table and self.random() < 0.25:
            table["minimize"] += self.choice([" + 1000", " - 3", " + 100000"])
        moves = table.get("variables") or table["inputs"]
        scaled = self.random() < 0.5
        units = {key: Decimal(self.choice(_UNITS) if scaled else 1) for key in [*moves, *self.ranges]}
        units["u_prev"] = units.get("u", 1)
        weight = self.choice(["1e6", "1e-6", "1", "470"]) if scaled else "1"

        def in_units(text):
            def replace(match):
                unit = units.get(match[1] or match[0], 1)
                return match[0] if unit == 1 else f"({match[0]}/{unit})"

            return re.sub(r"\b(?:next|prev)\((\w+)\)|\b[a-z]\w*", replace, text)

        sizes = [float(units[move]) for move in moves] * table.get("horizon", 1)
        lines = [f"# sizes = {sizes}", f'name = "{name}"']
        updates = table.pop("next", {})
        for key, value in table.items():
            if key in ("minimize", "stage_cost", "terminal_cost"):
                value = in_units(value if weight == "1" else f"{weight}*({value})")
            elif key in ("subject_to", "terminal_constraints"):
                value = [in_units(rule) for rule in value]
            lines.append(f"{key} = {json.dumps(value)}")
        for section, keys in (
            ("states", updates),
            ("parameters", [k for k in self.ranges if k not in updates]),
        ):
            lines += ["", f"[{section}]"] if keys else []
            for key in keys:
                low, high = (Decimal(str(end)) * units[key] for end in self.ranges[key])
                lines.append(f"{key} = [{low}, {high}]")
        lines += ["", "[next]"] if updates else []
        lines += [f'{key} = "{units[key]}*({in_units(update)})"' for key, update in updates.items()]
        return "\n".join(lines).replace("+ -", "- ") + "\n"

    def _size(self):
        return self.choice(_NUMBERS)

    def _number(self):
        return self.choice(["", "-"]) + self._size()

    def _datum(self, chance=0.5):
        """A parameter or a number."""
        return self.choice(list(self.ranges)) if self.ranges and self.random() < chance else self._number()

    def _shifted(self, name):
        return name if self.random() < 0.35 else f"({name} + {self._datum(0.7)})"

    def _monomial(self, names, degree):
        factors = self.choices(names, k=degree)
        powers = {name: factors.count(name) for name in names if name in factors}
        return "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers.items())

    def _linear(self, names):
        return " + ".join(f"{self._datum(0.12)}*{name}" for name in names)

    def _names(self, variables, parameters):
        """Draws how many there are of each, and returns the variables."""
        self.ranges = {key: self.choice(_RANGES) for key in "abc"[: self.choice(parameters)]}
        return ["x", "y", "z"][: self.choice(variables)]

    def _box(self, names):
        ends = (self.choice([(-1, 1), (-2, 2), (0, 2), (-1.5, 0.5)]) for _ in names)
        return [f"{low} <= {name} <= {high}" for name, (low, high) in zip(names, ends, strict=True)]

    def _program(self, names, terms, rules):
        """With a term for each parameter that nothing else uses."""
        written = " ".join(terms + rules)
        terms += [f"{key}*{self._monomial(names, 1)}" for key in self.ranges if key not in written]
        return {"variables": names, "minimize": " + ".join(terms), "subject_to": rules}

    def _exact_fit(self):
        """Each residual brings in one more variable, so all can be zero."""
        names = self._names([1, 2, 2, 3], [1, 2, 2])
        targets, terms = [*self.ranges, *(self._datum() for _ in names)], []
        for index, name in enumerate(names):
            parts = [f"{self._number()}*{other}" for other in names[: index + 1]]
            if len(names) < 3 and index == 0 and self.random() < 0.5:
                parts = [self.choice([f"{name}^3 + {name}", f"{name}^2 - 2.5", f"{name}^3 - {name}"])]
            goal = " + ".join(self.ranges) if len(names) == 1 else targets[index]
            terms.append(f"{self.choice(['1', '1', '100', '0.1'])}*({' + '.join(parts)} + {goal})^2")
        return self._program(names, terms, [f"-4 <= {name} <= 4" for name in names if self.random() < 0.5])

    def _either_or(self):
        names = self._names([2, 2, 3], [1, 2, 2])
        terms = [f"{self.choice([self._size(), self._number()])}*{self._shifted(n)}^2" for n in names]
        terms.append(f"{self._datum(0.3)}*{self._monomial(names, 2)}")
        rules = self._box(names)
        for _ in range(self.randint(1, len(names) - 1)):
            one, other = self.sample(names, 2)
            products = [
                f"{one}*{other}",
                f"{one}*(1 - {one})",
                f"{self._shifted(one)}*{self._shifted(other)}",
                f"{one}^2 - {other}^2",
                f"{one}*({self._linear(names)} + {self._datum()})",
            ]
            rules.append(f"{self.choice(products)} == 0")
        return self._program(names, terms, rules)

    def _linear_program(self):
        names = self._names([2, 2, 3], [1, 2, 2])
        rules = self._box(names) if self.random() < 0.7 else [f"-1 <= {name} <= a" for name in names]
        for _ in range(self.randint(1, 5 - len(names))):
            some = self.sample(names, self.randint(2, len(names)))
            rules.append(f"{self.choice([self._linear(some), ' + '.join(some)])} <= {self._datum(0.7)}")
        return self._program(names, [f"{self._datum(0.2)}*{name}" for name in names], rules)

    def _static(self):
        names = self._names([1, 1, 2, 2, 2, 2, 3, 3], [0, 1, 1, 2, 2, 2, 3])
        shape = self.choice(["box", "box", "ball", "free", "mixed"])
        top = self.choice({1: [3, 4, 4, 5, 6], 2: [2, 2, 3, 3, 4], 3: [2, 2, 2, 3]}[len(names)])
        rules, terms = [], []
        if shape == "box":
            rules = self._box(names)
        elif shape == "ball":
            top = min(top, 6 if len(names) == 1 else 5 - len(names))
            radius = self.choice(["1", "4", "2.25", f"2 + {self._datum(1)}"])
            rules.append(
                " + ".join(f"{self.choice('112')}*{self._shifted(n)}^2" for n in names) + f" <= {radius}"
            )
        else:
            # Even powers outgrow every other term.
            power = top + top % 2 if len(names) < 3 else 2
            terms += [f"{self._size()}*{self._shifted(name)}^{power}" for name in names]
            top = power - 1
            if len(names) > 1 and power == 2:
                terms.append(self.choice([f"({names[0]} - {names[1]})^2", f"({names[0]}^2 - 1)^2"]))
            if shape == "mixed":
                rules += [f"{name} {self.choice('<>')}= {self._datum(0.3)}" for name in names[:2]]

        even = self.random() < 0.2 and top >= 2
        for index in range(self.randint(2, 4)):
            degree = top if index == 0 else self.randint(1, top)
            degree = max(2, degree - degree % 2) if even else degree
            terms.append(f"{self._datum(0.3)}*{self._monomial(names, degree)}")
        terms += [
            f"{self._number()}*{self._shifted(n)}^{min(top, 2)}" for n in names if n not in "".join(terms)
        ]
        for _ in range(self.choice([0, 1, 1, 2] if top <= 2 or len(names) == 1 else [0, 0, 1])):
            rules.append(self._rule(names, rules))
        return self._program(names, terms, rules)

    def _rule(self, names, earlier):
        pair = self.sample(names, min(2, len(names)))
        circle = " + ".join(f"{self._shifted(name)}^2" for name in pair)
        choices = [
            f"{circle} >= {self._size()}",
            f"{circle} >= 1",
            f"{self._linear(names)} <= {self._datum()}",
            f"{self._linear(pair)} <= {self._datum()}",
            f"{pair[0]}*{pair[-1]} {self.choice('<>')}= {self._datum()}",
            *earlier[:1],
        ]
        if len(names) > 1:
            choices += [
                f"{self._linear(names)} == {self._datum()}",
                f"{circle} == {self._size()}",
                f"{pair[0]} {self.choice('=>')}= {self._number()}*{pair[1]}^2 + {self._datum()}",
            ]
        return self.choice(choices)

    def _control(self):
        states = ["p", "v"][: self.choice([1, 2, 2])]
        self.ranges = {state: self.choice([(-1, 1), (-2, 2)]) for state in states}
        inputs = ["u", "w"] if self.random() < 0.15 else ["u"]
        horizon = 1 if len(inputs) == 2 else self.choice([1, 2, 2, 2, 3])
        h, last = self.choice(["0.1", "0.2", "0.5"]), states[-1]
        drifts = ["p", f"{last}*u", "p^2", "p^3", f"p*{last}"]
        drift = self.choice(drifts if horizon < 3 else ["p", "p^3"][: len(states)])
        updates = {"p": f"p + {h}*v"} | {last: f"{last} + {h}*(u + {self._number()}*{drift})"}
        if len(inputs) == 2:
            updates["p"] += f" + {h}*w*{self.choice(['1', last, 'u'])}"

        extra = self.choice(["", "", "r", "u_prev", "limit"])
        if extra:
            self.ranges[extra] = (0, 2) if extra == "limit" else (-1, 1)
        terms = [f"{self._size()}*next({state})^2" for state in states]
        if extra == "r":
            terms[0] = "(next(p) - r)^2"
        elif horizon == 1 and self.random() < 0.4:
            terms[-1] = f"(next({last})^2 - 1)^2"
        terms += [f"{self.choice(['0.1', '0.01', '1'])}*{move}^2" for move in inputs]
        rules = [f"-1 <= {move} <= {self.choice('12')}" for move in inputs if self.random() < 0.7]
        if extra == "limit":
            rules = ["-limit <= u <= limit"]
        elif extra == "u_prev":
            terms.append(f"{self._size()}*(u - prev(u))^2")
            rules += ["-0.5 <= u - prev(u) <= 0.5"] if horizon < 3 and self.random() < 0.5 else []
        if self.random() < 0.4 and (horizon < 3 or not rules):
            rules.append(self.choice([f"-1.5 <= {last} <= 1.5", f"{last} <= 1", f"{last}^2 >= 0.25"]))
        table = {"inputs": inputs, "horizon": horizon, "stage_cost": " + ".join(terms), "subject_to": rules}
        if self.random() < 0.3:
            table["terminal_cost"] = f"2*p^2 + {self.choice(['', '-'])}p*{last} + {last}^2"
        if self.random() < 0.2:
            table["terminal_constraints"] = [self.choice([f"{last} == 0", f"p^2 + {last}^2 <= 2"])]
        return table | {"next": updates}
