"""CSV files as people save them give the same numbers, or a message that names the cause."""

import os
import threading

import numpy as np
import pytest

from kktgen import tables
from kktgen.errors import InputError
from kktgen.tables import read_columns, read_header

CLEAN = "x1,x2\n2.5,1\n-1.234,1250.5\n"
VALUES = [[2.5, 1], [-1.234, 1250.5]]


@pytest.fixture
def read(tmp_path):
    def read(content, names=("x1", "x2")):
        (path := tmp_path / "points.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return [row for block in read_columns(path, names) for row in block.tolist()]

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, line_end):
    text = "x1,x2,Pr\u00fcfer\n2.5,1,Ren\u00e9\n-1.234,1250.5,20 \u00b0C\n"
    assert read(text.replace("\n", line_end).encode(encoding)) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.rstrip(),
        "x1;x2\n2,5;1\n-1,234;1250,5\n",
        "x1;x2\n2,5;1\n-1,234;1.250,5\n",
        "x1;x2\n2,5;1\n-1,234;1\u202f250,5\n",
        "x1;x2\n2.5;1\n-1.234;1'250.5\n",
        "sep=;\nx1;x2;\n2,5;1;\n;;\n-1,234;1,2505E+03;\n",
        "x1\tx2\n2,5\t1\n-1,234\t1250,5\n",
        "x1|x2\n2.5|1\n-1.234|1250.5\n",
        "#  x1   x2\n  2.5\t 1\n -1.234   1250.5 \n",
        '"x1", "x2"\n"2,5", "1"\n"-1,234", "1250,5"\n',
        'x1,x2\n2.5,1\n-1.234,"1,250.5"\n',
        "\n\nx1,x2\n\n2.5,1\n,\n  \n-1.234,1250.5\n\n\x1a",
        "Points for x1 x2\nRun,7\n2024-01-02,12:00\n\n" + CLEAN,
        "x2,x1,a title\n" + CLEAN,
        " X2 , X1 \n 1 , +2.5 \n 1250.5 , \u22121.234 \n",
        "x1 [m],x2 (m/s)\n2.5,1\n-1.234,1250.5\n",
        "x1,x2\n1/s,m/s^2\n2.5,1\n-1.234,1250.5\n",
        ',x1,note,x2,more\n#1,2.5,"a, b\nc",1,\n#2,-1.234,5" disc,1250.5\n',
        "x1,x2\n# 9,9\n2.5,1\nx1,x2\n% 8,8\n-1.234,1250.5\n",
        "x1,x2,note\n2.5,1,a\0b\n-1.234,1250.5,\n",
        "```csv\n" + CLEAN + "```\n",
        "x\u2081,x2\u200b\n2.5\u00a0,'1\n-1.234,1250.5\n",
    ],
)
def test_dialects(read, text):
    assert read(text) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("2.5,1\n3,4\n", "add a header line with x1, x2"),
        ("x1,x_2\n1,2\n", r"csv:1: there is no column for 'x2'; is it 'x_2'\?"),
        ("x1,x2,x1\n1,2,3\n", "columns 1 and 3 are both called 'x1'"),
        ("x1,x2\n1,2\n2,5,1,5\n", "csv:3: the row has 4 cells and the header 2; with decimal commas"),
        ("x1 [m] x2 [m] y [m]\n1 2 3\n", "the row has 3 cells"),
        ("title\nx1,x2\n1,2\n\n3,\n", "csv:5: column 'x2': the cell is empty"),
        ("x1,x2\n1,2\n3\n", "csv:3: column 'x2': the cell is empty"),
        ("x1,x2\n#DIV/0!,2\n", "'#DIV/0!' is not a number"),
        ("x1,x2\nNA,NA\n", "'NA' is not a number"),
        ("x1,x2\n(1.5),(2)\n", "write a negative one as"),
        ("x1,x2\n1_0,2\n", "'1_0' is not a number"),
        ("x1,x2\n10\u00b2,2\n", "is not a number"),
        ("x1,x2\n5%,2\n", "'5%' is not a number"),
        ("x1\tx2\n1,234\t2\n", "1,234 is ambiguous; write 1,2340 for a decimal, or else 1234"),
        ("x1;x2\n1.234;2,5\n", "1.234 is ambiguous"),
        ("x1;x2\n0.5;1\n0,5;1\n1,234;1\n", "csv:4: column 'x1': 1,234 is ambiguous"),
        ('x1,x2,note\n1,2,"open\n3,4,b\n', "csv:2: the quotes of this row do not pair up"),
        (bytes(100), "a binary file"),
        (b"PK\x03\x04rest", "a spreadsheet"),
        (b"\x93NUMPY\x01\x00v\x00", "a binary file"),
        (CLEAN.encode("utf-16")[:-1], "save it as UTF-8"),
        pytest.param("x1,x2\n" + "1" * (2 << 20), "longer than the limit", id="endless line"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_column_tells_what_its_marks_mean(read):
    assert read("x1;x2\n1.250;1,250\n0,5;3\n") == [[1250, 1.25], [0.5, 3]]
    assert read('x1,x2\n"1,250",1.250\n0.5,3\n') == [[1250, 1.25], [0.5, 3]]


def test_one_column_with_decimal_commas(read):
    assert read("p, second sweep\np\n0,5\n-2\n", ["p"]) == [[0.5], [-2]]


def test_names_that_differ_in_case_alone_are_not_mixed_up(read):
    assert read("v,V\n1,2\n", ["V", "v"]) == [[2, 1]]
    assert read("v,V\n1,2\n", ["v"]) == [[1]]
    with pytest.raises(InputError, match="no column for 'V'"):
        read("v,w\n1,2\n", ["V", "v"])


def test_values_that_are_not_finite_pass(read):
    rows = read("x1,x2\nNaN,-Inf\n1e999,\u221e\n")
    np.testing.assert_array_equal(rows, [[np.nan, -np.inf], [np.inf, np.inf]])


def test_no_rows(read):
    assert read("x1,x2\n") == []


def test_optional_columns(tmp_path):
    (path := tmp_path / "profile.csv").write_text("Time [s];vref\n0;1\n")
    assert read_header(path, ["vref"], optional=["step", "time"]) == ["vref", "time"]


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"none\.csv: No such file"):
        next(read_columns(tmp_path / "none.csv", ["x"]))


def test_blocks_come_from_a_pipe_before_it_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_CELLS", 200)
    points = np.random.default_rng(0).normal(size=(1000, 2))
    os.mkfifo(pipe := tmp_path / "pipe")
    first_block_seen, waited = threading.Event(), []

    def feed():
        with pipe.open("w") as stream:
            stream.write("x1,x2\n" + "".join(f"{a!r},{b!r}\n" for a, b in points.tolist()))
            stream.flush()
            waited.append(first_block_seen.wait(30))

    (writer := threading.Thread(target=feed)).start()
    blocks = read_columns(pipe, ["x1", "x2"])
    first = next(blocks)
    first_block_seen.set()
    np.testing.assert_array_equal(np.concatenate([first, *blocks]), points)
    writer.join()
    assert waited == [True] and len(first) == 100


@pytest.mark.parametrize("stamp", ["23:24:14.141 -> ", "23:24:14.141 > ", "[23:24:14] "])
def test_the_log_of_a_serial_monitor(tmp_path, stamp):
    lines = ["Booting, please wait", "a,b", "1.5,-2", "", "3,4"]
    (path := tmp_path / "log.txt").write_text("".join(f"{stamp}{line}\r\n" for line in lines))
    assert [block.tolist() for block in read_columns(path, ["a", "b"])] == [[[1.5, -2], [3, 4]]]
