"""Running compilers on a generated library."""

import subprocess

WARNINGS = ["-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-pedantic"]
STRICT = ["-std=c99", *WARNINGS]


def run(folder, *words, **options):
    done = subprocess.run(list(map(str, words)), cwd=folder, capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-3000:]
    return done.stdout


def write(folder, library):
    """Returns the path of the solver's source."""
    for path, text in library.files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8")
    return folder / "src" / f"{library.prefix}.c"
