"""`kktgen doctor`: what is missing, and how to get it."""

from __future__ import annotations

import argparse
import sys

from kktgen.errors import ToolError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--board", help="also require what flashing this board needs: an uploader and its port"
    )
    parser.add_argument("--port", help="require this serial device or pyserial URL, and ask what runs there")


def run(args: argparse.Namespace) -> int:
    from kktgen.deploy import find_board
    from kktgen.deploy.catalogue import survey_boards
    from kktgen.targets.checkup import examine

    board = find_board(args.board) if args.board else None
    boards, error = ([board], None) if board else survey_boards()
    findings = examine(boards, board, args.port)
    width = max(len(finding.subject) for finding in findings)
    for subject, present, detail, needed in findings:
        print(f"{'ok' if present else 'MISSING' if needed else 'absent':7}  {subject:{width}}  {detail}")
    sys.stdout.flush()
    if error:
        raise error
    if missing := [finding.subject for finding in findings if finding.needed and not finding.present]:
        raise ToolError(f"missing: {', '.join(missing)}")
    return 0
