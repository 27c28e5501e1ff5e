"""Charts as inline SVG that needs no script, style sheet or font file."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from html import escape

import numpy as np

from kktgen.results import Floats

BLUE, ORANGE, GREY, RED, GREEN, INK = "#0b62a4", "#e08a00", "#8b939c", "#c62828", "#2e7d32", "#20262d"

WIDTH = 520
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 14, 48, 38
_LETTER = 6.3
"""The usual width of a letter of the legend."""

MAX_POINTS = 2_000
"""A longer line keeps the extremes of each stretch: no spike is lost, and the page stays small."""

Window = tuple[float, float]
ANYWHERE: Window = (-math.inf, math.inf)

_HUGE = 1e150
_LOOK = (
    f'font-family="system-ui,sans-serif" font-size="11" fill="{INK}" '
    'stroke-linecap="round" stroke-linejoin="round" style="background:#fff"'
)


@dataclass(frozen=True)
class Line:
    x: Floats
    y: Floats
    label: str = ""
    colour: str = BLUE
    style: str = "solid"
    """`solid`, `dashed`, `steps`, `dots` or `marks`."""
    framed: bool = True
    """Whether the axes must hold all of it."""
    window: tuple[Window, Window] = (ANYWHERE, ANYWHERE)
    """In x and in y, how far it may stretch the axes. Beyond that it runs off the chart."""


@dataclass(frozen=True)
class Limit:
    """A line across the chart at one value of y, or of x if it is `upright`."""

    value: float
    label: str = "limit"
    upright: bool = False


@dataclass(frozen=True)
class Patch:
    """Rectangles of one colour, each (x, y, x + width, y + height). A pointer on them shows `tip`."""

    boxes: Floats
    colour: str
    tip: str = ""


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    start: float
    end: float
    log: bool = False

    def __call__(self, values: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            scaled = np.log10(np.maximum(values, 10.0**self.low)) if self.log else np.asarray(values)
            share = np.clip((scaled - self.low) / (self.high - self.low), -50, 50)
        return self.start + (self.end - self.start) * share

    def ticks(self, count: int) -> list[tuple[float, str]]:
        if self.log:
            powers = range(math.ceil(self.low), math.floor(self.high) + 1)
            stride = max(1, math.ceil(len(powers) / count))
            in_full = all(0 <= k <= 5 for k in powers[::stride])
            return [(10.0**k, f"{10**k:,}" if in_full else f"1e{k}") for k in powers[::stride]]
        rough = (self.high - self.low) / count
        step = next(s for m in (1, 2, 5, 10) if (s := m * 10.0 ** math.floor(math.log10(rough))) >= rough)
        values = [k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        return list(zip(values, labels(values, 6), strict=True))


def labels(values: Sequence[float], digits: int) -> list[str]:
    """Numbers in one notation, with `digits` significant ones, or more if that tells them apart."""
    largest = max(map(abs, values), default=0.0)
    power = 0 if not largest or 1e-3 <= largest < 1e6 else math.floor(math.log10(largest))
    scaled = [float(Decimal(value).scaleb(-power)) for value in values]
    for kept in range(digits, 10):
        # Rounding noise beside zero would take a dozen decimals.
        rounded = [Decimal(f"{round(value, kept + 4) + 0.0:.{kept}g}") for value in scaled]
        if len(set(rounded)) == len(set(values)):
            break
    return [f"{value:,f}" + f"e{power}" * bool(power and value) for value in rounded]


def _extent(columns: Sequence[Floats], log: bool, margin: float) -> tuple[float, float]:
    values = np.concatenate([np.empty(0), *(np.ravel(column) for column in columns)])
    values = np.clip(values[np.isfinite(values)], -_HUGE, _HUGE)
    if log:
        values = np.log10(values[values > 0])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if log:
        return math.floor(low) - 0.1, math.ceil(high) + 0.1
    if high - low <= max(1e-4 * abs(high), 1 / _HUGE):
        half = 0.01 * abs(high) if abs(high) > 1 / _HUGE else 1.0
        return low - half, high + half
    return low - margin * (high - low), high + margin * (high - low)


def thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """At most `MAX_POINTS` finite points, among them the extremes of both coordinates."""
    kept = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(kept) > MAX_POINTS:
        stretches = np.array_split(kept, MAX_POINTS // 4)
        kept = np.unique(
            [[s[pick(v[s])] for v in (x, y) for pick in (np.argmin, np.argmax)] for s in stretches]
        )
    return x[kept], y[kept]


def _stroke(colour: str, style: str) -> str:
    width = {"dots": 3, "marks": 8, "dashed": 1.3}.get(style, 1.8)
    dashes = ' stroke-dasharray="5 4"' if style == "dashed" else ""
    return f'fill="none" stroke="{colour}" stroke-width="{width}"{dashes}'


def _path(x: Floats, y: Floats, style: str) -> str:
    points = [f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    if style in ("dots", "marks") or len(points) < 2:
        return "".join(f"M{point}h0" for point in points)
    if style == "steps":
        return f"M{points[0]}" + "".join("H" + point.replace(" ", "V") for point in points[1:])
    return "M" + "L".join(points)


def _text(x: float, y: float, words: str, more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {more}>{escape(words)}</text>'


@dataclass
class Chart:
    title: str
    x_label: str
    y_label: str = ""
    lines: list[Line] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    patches: list[Patch] = field(default_factory=list)
    log: bool = False
    """Whether y is logarithmic. Zeros are then drawn on the lower edge."""
    height: int = 250

    def svg(self) -> str:
        across, up = self._axes()
        width, height = across.end - across.start, up.start - up.end
        box = f'x="{_LEFT}" y="{_TOP}" width="{width}" height="{height}"'
        return "".join(
            [
                f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {self.height}" '
                f'width="{WIDTH}" role="img" aria-label="{escape(self.title)}" {_LOOK}>',
                _text(_LEFT, 18, self.title, 'font-size="14" font-weight="600"'),
                *self._legend(),
                *self._scales(across, up),
                # An inner svg clips what it holds, with no id that could clash on a page of several.
                f'<svg {box} viewBox="{_LEFT} {_TOP} {width} {height}">',
                *self._data(across, up),
                f'</svg><rect {box} fill="none" stroke="{GREY}"/></svg>',
            ]
        )

    def _axes(self) -> tuple[_Axis, _Axis]:
        framed = [line for line in self.lines if line.framed]
        xs = [
            *(np.clip(line.x, *line.window[0]) for line in framed),
            *(patch.boxes[:, ::2] for patch in self.patches),
        ]
        ys = [
            *(np.clip(line.y, *line.window[1]) for line in framed),
            *(patch.boxes[:, 1::2] for patch in self.patches),
        ]
        xs.append(np.array([limit.value for limit in self.limits if limit.upright]))
        ys.append(np.array([limit.value for limit in self.limits if not limit.upright]))
        margin = 0.0 if self.patches else 0.06
        return (
            _Axis(*_extent(xs, False, margin / 2), _LEFT, WIDTH - _RIGHT),
            _Axis(*_extent(ys, self.log, margin), self.height - _BOTTOM, _TOP, self.log),
        )

    def _legend(self) -> Iterator[str]:
        entries = {line.label: (line.colour, line.style) for line in self.lines if line.label and len(line.x)}
        entries |= {limit.label: (RED, "dashed") for limit in self.limits}
        x = float(_LEFT)
        for label, (colour, style) in entries.items():
            length = 0 if style in ("dots", "marks") else 14
            yield f'<path d="M{x + 3:.1f} 33h{length}" {_stroke(colour, style)}/>'
            yield _text(x + length + 10, 37, label)
            x += length + 20 + _LETTER * len(label)

    def _scales(self, across: _Axis, up: _Axis) -> Iterator[str]:
        for value, words in across.ticks(8):
            yield f'<path d="M{across(value):.1f} {_TOP}V{up.start}" stroke="#e8ebee"/>'
            yield _text(float(across(value)), up.start + 15, words, 'text-anchor="middle"')
        for value, words in up.ticks(self.height // 38):
            yield f'<path d="M{_LEFT} {up(value):.1f}H{across.end}" stroke="#e8ebee"/>'
            yield _text(_LEFT - 6, float(up(value)) + 4, words, 'text-anchor="end"')
        yield _text((across.start + across.end) / 2, self.height - 6, self.x_label, 'text-anchor="middle"')
        yield _text(
            -(up.start + up.end) / 2, 14, self.y_label, 'text-anchor="middle" transform="rotate(-90)"'
        )

    def _data(self, across: _Axis, up: _Axis) -> Iterator[str]:
        for patch in self.patches:
            corners = np.column_stack([across(patch.boxes[:, ::2]), up(patch.boxes[:, 1::2])]).tolist()
            outline = "".join(f"M{a:.1f} {c:.1f}H{b:.1f}V{d:.1f}H{a:.1f}z" for a, b, c, d in corners)
            tip = f"<title>{escape(patch.tip)}</title>"
            yield f'<path d="{outline}" fill="{patch.colour}" shape-rendering="crispEdges">{tip}</path>'
        for limit in self.limits:
            if limit.upright:
                outline = f"M{across(limit.value):.1f} {_TOP}V{up.start}"
            else:
                outline = f"M{_LEFT} {up(limit.value):.1f}H{across.end}"
            yield f'<path d="{outline}" {_stroke(RED, "dashed")}/>'
        for line in self.lines:
            x, y = thinned(line.x, line.y)
            yield f'<path d="{_path(across(x), up(y), line.style)}" {_stroke(line.colour, line.style)}/>'
