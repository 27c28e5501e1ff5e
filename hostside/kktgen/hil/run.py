"""What a closed loop or a replay returns: its record, and the files that show it."""

from __future__ import annotations

import os

from kktgen.check.tally import html_table
from kktgen.output import write_file
from kktgen.report.figures import time_charts
from kktgen.report.page import report
from kktgen.report.record import Record


class Run(Record):
    """A finished or interrupted run. `run["x1"]` is the value of a state, input or parameter by step."""

    def html(self) -> str:
        """The report, as one self-contained page."""
        return report(self)

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        write_file(path, self.csv())

    def write_report(self, path: str | os.PathLike[str]) -> None:
        write_file(path, self.html())

    def _repr_html_(self) -> str:
        return html_table(self.rows()) + "".join(chart.svg() for chart in time_charts(self))
