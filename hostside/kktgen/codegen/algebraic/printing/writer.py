"""Operations as C statements."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from kktgen.codegen.emit.literals import literal
from kktgen.codegen.emit.tables import comment
from kktgen.codegen.rounding.operations import Op, ordered

_SUM, _PRODUCT, _ATOM = range(3)
_INFIX = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT)}
_LONGEST_INLINE = 40


def filled(text: str, numbers: Sequence[str]) -> str:
    text = re.sub(r"#(\d+)#", lambda match: numbers[int(match[1])], text)
    text = re.sub(r"(= |\()-1\.0f \* (?!-)", r"\1-", text)
    return text.replace("+ -", "- ").replace("- -", "+ ")


def unused(body: str, *arguments: str) -> list[str]:
    """The statements that discard the arguments which a function does not read."""
    code = re.sub(r"/\*.*?\*/", "", body, flags=re.DOTALL)
    return [f"(void){name};" for name in arguments if not re.search(rf"(?<![\w>.]){name}\b", code)]


def with_unused(body: str, *arguments: str) -> str:
    return "\n".join([*unused(body, *arguments), *filter(None, [body])])


class StatementWriter:
    """Writes each operation once, just before its first use. Numbers are left as #0#, #1#, ...

    What a value needs is named v0, v1, ..., and what only an error bound needs e0, e1, ....
    """

    def __init__(self, values: Sequence[Op], errors: Sequence[Op], among: Sequence[Op] = ()) -> None:
        """Only the first two are written. What the operations `among` need counts as a value too."""
        self.lines: list[str] = []
        self.numbers: list[Op] = []
        self.work = 0
        """About the instructions of what was written, but for the parts that pay for themselves."""
        self._depth = 0
        roots = [*values, *errors]
        self._values = set(ordered([*values, *among]))
        self._uses = Counter([*roots, *(arg for op in ordered(roots) for arg in op.args)])
        self._text: dict[Op, tuple[str, int]] = {}
        self._counts: Counter[str] = Counter()
        self._unpriced: list[tuple[int, int]] = []

    def line(self, text: str) -> None:
        self._depth -= text.startswith("}")
        self.lines += ["    " * self._depth + line for line in text.split("\n")]
        self._depth += text.endswith("{")

    def note(self, text: str) -> None:
        self.line(comment(text, self._depth + 1))

    def assign(self, place: str, op: Op, note: str = "") -> None:
        self.line(f"{place} = {self(op)};{' ' + comment(note) if note else ''}")
        self.work += 1

    @contextmanager
    def scope(self) -> Iterator[None]:
        """What is computed within it is not known after it."""
        known = dict(self._text)
        yield
        self._text = known

    def open_paid(self, line: str) -> None:
        """Writes a line in which PRICE becomes the work of all that follows, up to `close_paid`."""
        self._unpriced.append((len(self.lines), self.work))
        self.line(line)
        self.work = 0

    def close_paid(self) -> None:
        index, outer = self._unpriced.pop()
        self.lines[index] = self.lines[index].replace("PRICE", str(self.work + 8))
        self.work = outer + 4

    def _operand(self, op: Op, least: int = _SUM) -> str:
        if op.kind in ("constant", "bound"):
            self.numbers.append(op)
            self.work += 1
            return f"#{len(self.numbers) - 1}#"
        text, level = self._text[op]
        return text if level >= least else f"({text})"

    def __call__(self, root: Op) -> str:
        for op in ordered([root], self._text):
            if op.kind == "input":
                self._text[op] = op.name, _ATOM
            elif op.kind == "abs":
                self._keep(op, f"kkt_abs({self._operand(op.args[0])})", _ATOM)
            elif op.args:
                sign, level = _INFIX[op.kind]
                left, right = self._operand(op.args[0], level), self._operand(op.args[1], level + 1)
                self._keep(op, f"{left} {sign} {right}", level)
            self.work += op.kind not in ("constant", "bound")
        return self._operand(root)

    def _keep(self, op: Op, text: str, level: int) -> None:
        if self._uses[op] > 1 or len(re.sub(r"#\d+#", "########", text)) > _LONGEST_INLINE:
            letter = "v" if op in self._values else "e"
            name = f"{letter}{self._counts[letter]}"
            self._counts[letter] += 1
            self.line(f"const float {name} = {text};")
            text, level = name, _ATOM
        self._text[op] = text, level

    def __str__(self) -> str:
        return filled("\n".join(self.lines), [literal(op.value) for op in self.numbers])
