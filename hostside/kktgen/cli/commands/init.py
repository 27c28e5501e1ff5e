"""`kktgen init`: write a commented problem file to start from."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from kktgen.errors import InputError
from kktgen.paths import EXAMPLES

DEFAULT_EXAMPLE = "duffing"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE.toml",
        help="the file to write, which also names the problem; or an example's name (default: EXAMPLE.toml)",
    )
    parser.add_argument(
        "--example", metavar="EXAMPLE", help=f"the one to start from (default: {DEFAULT_EXAMPLE})"
    )
    parser.add_argument("--list", action="store_true", help="list the examples, and write nothing")


def run(args: argparse.Namespace) -> int:
    from kktgen.output import write_file
    from kktgen.problem.load import c_name
    from kktgen.problem.reading.source import shown, suggest

    examples = {path.stem: path.read_text(encoding="utf-8") for path in sorted(EXAMPLES.glob("*.toml"))}
    if args.list:
        for name, text in examples.items():
            print(f"{name:<{max(map(len, examples))}}  {text.splitlines()[0].removeprefix('# ')}")
        return 0

    file, example = args.file, args.example
    if (
        file is not None
        and example is None
        and not file.suffix
        and len(file.parts) == 1
        and not file.is_dir()
    ):
        example, file = file.name, None
    if example is None:
        example = file.stem if file is not None and file.stem in examples else DEFAULT_EXAMPLE
    if (key := example.casefold()) not in examples:
        hint = "" if args.example else " (the name of a new file ends in .toml)"
        raise InputError(f"there is no example called {shown(example)}{hint}{suggest(example, examples)}")
    if file is None or file.is_dir():
        file = (file or Path()) / f"{key}.toml"

    name = c_name(file.stem) or key
    shipped, scenario = EXAMPLES / "scenarios" / f"{key}.toml", file.with_name(f"{file.stem}_scenario.toml")
    files = {file: re.sub(r'(?m)^name = "\w+"', f'name = "{name}"', examples[key], count=1)}
    if shipped.is_file():
        files[scenario] = shipped.read_text(encoding="utf-8")
    for path, text in files.items():
        write_file(path, text, hand_over=True)
    print(f"wrote {file} from the example {key}; edit it, then run: kktgen analyze {file}")
    if scenario in files:
        print(f"wrote {scenario}; for its closed loop, run: kktgen hil {file} --scenario {scenario}")
    return 0
