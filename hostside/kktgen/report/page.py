"""A run as one HTML page that loads nothing and runs no script. The same run gives the same bytes."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

from kktgen import __version__
from kktgen.check.tally import html_table
from kktgen.problem import problem_text
from kktgen.progress import progress
from kktgen.report.chart import GREEN, INK, ORANGE, RED, Chart
from kktgen.report.figures import check_charts, phase_portrait, time_charts
from kktgen.report.lawmap import Key, law_map
from kktgen.report.record import Record

SHOWN_COLOURS = 12
"""A longer key folds away the rest."""

_STYLE = f"""
body {{ font: 15px/1.45 system-ui, sans-serif; color: {INK}; background: #fff;
       max-width: 1080px; margin: 24px auto; padding: 0 16px }}
h1 {{ font-size: 24px; overflow-wrap: anywhere }}
h1 b {{ color: #fff; font-size: 16px; padding: 3px 10px; border-radius: 4px; vertical-align: 3px }}
.PASS {{ background: {GREEN} }} .FAIL {{ background: {RED} }} .caveat {{ background: {ORANGE} }}
h2 {{ font-size: 18px; margin: 28px 0 10px; border-bottom: 1px solid #dde1e5 }}
th {{ padding-right: 20px; vertical-align: top; white-space: nowrap; font-weight: 600 }}
td {{ overflow-wrap: anywhere }}
.charts {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr));
          gap: 12px 24px }}
figure {{ margin: 0; break-inside: avoid }} figure > svg {{ width: 100%; height: auto }}
figcaption {{ font-size: 12px; margin-left: 12% }}
figcaption span {{ display: inline-block; margin-right: 12px }}
figcaption i {{ display: inline-block; width: 10px; height: 10px; margin-right: 4px;
               border: 1px solid #8b939c }}
pre {{ background: #f4f6f8; padding: 12px; overflow-x: auto }}
summary {{ cursor: pointer }} footer {{ margin-top: 28px; font-size: 13px; color: #59616a }}
"""


def _figure(chart: Chart, key: Key | None = None) -> str:
    entries = [
        f'<span><i style="background:{colour}"></i>{escape(words)}</span>' for colour, words in key or ()
    ]
    caption = "".join(entries[:SHOWN_COLOURS])
    if rest := entries[SHOWN_COLOURS:]:
        caption += f"<details><summary>{len(rest)} more</summary>{''.join(rest)}</details>"
    return f"<figure>{chart.svg()}{f'<figcaption>{caption}</figcaption>' if caption else ''}</figure>"


def _section(title: str, figures: Sequence[str], note: str = "") -> str:
    paragraph = f"<p>{escape(note)}</p>" if note else ""
    return f'<h2>{title}</h2>{paragraph}<div class="charts">{"".join(figures)}</div>' if figures else ""


def report(run: Record) -> str:
    problem, verdict = run.problem, "PASS" if run.passed else "FAIL"
    title = escape(f"{problem.name} on {run.tally.info.name}")
    with progress("Mapping the control law"):
        free, law = run.uncontrolled(), law_map(run)
    facts = [("file", problem.source.origin)] if problem.source and problem.source.text else []
    facts += [("note", text) for text in problem.notes] + [("warning", text) for text in problem.warnings]
    source = f"<pre>{escape(problem_text(problem))}</pre>" if problem.source else ""
    caveat = f' <b class="caveat">{run.caveat.replace("`", "")}</b>' if run.caveat else ""
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
        f"<title>{verdict}: {title}</title><style>{_STYLE}</style></head><body>",
        f'<h1>{title} <b class="{verdict}">{verdict}</b>{caveat}</h1>',
        html_table(run.rows()),
        _section(
            "Response", [_figure(chart) for chart in time_charts(run, free) + phase_portrait(run, free)]
        ),
        _section("Checks", [_figure(chart) for chart in check_charts(run)]),
        _section("Control law", [_figure(*entry) for entry in law.charts], law.note),
        f"<h2>Scenario</h2>{html_table(run.scenario)}" if run.scenario else "",
        f"<h2>Problem</h2>{html_table(facts)}{source}" if facts or source else "",
        f"<footer>kktgen {__version__}; problem fingerprint {problem.fingerprint}</footer></body></html>",
    ]
    return "\n".join(parts) + "\n"
