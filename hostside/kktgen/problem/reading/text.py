"""Read text and TOML files as people save them. This is the one place that decodes users' files."""

from __future__ import annotations

import codecs
import io
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

from kktgen.errors import InputError, LimitError
from kktgen.problem.limits import MAX_FILE_BYTES
from kktgen.problem.reading.mend import advice, mended

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a spreadsheet, document or archive",
    (b"\x1f\x8b", b"\xfd7zXZ", b"BZh9"): "compressed",
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): "a MAT-file",
    (b"\x93NUMPY",): "a binary file of numpy",
    (b"{\\rtf",): "rich text",
    (b"%PDF-",): "a PDF",
}
_HEAD_BYTES = 512
_CODE_PAGE = "kktgen-windows-1252"


def _from_code_page(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are no UTF-8 are Windows-1252. Digits and operators are the same in every code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CODE_PAGE, _from_code_page)


def _encoding(head: bytes, origin: object) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for marks, kind in _NOT_TEXT.items():
        if head.startswith(marks):
            raise InputError(f"{origin}: this is {kind}; save it as plain text")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    # A log from a serial port may hold a stray NUL.
    if even + odd > len(head) // 16:
        raise InputError(f"{origin}: this is a binary file; save it as plain text")
    return "utf-8-sig"


@contextmanager
def open_text(path: str | PathLike[str]) -> Iterator[TextIO]:
    """A file or a pipe as text, with `\\n` for every kind of line end."""
    try:
        with Path(path).open("rb") as raw:
            encoding = _encoding(raw.peek(_HEAD_BYTES)[:_HEAD_BYTES], path)
            errors = _CODE_PAGE if encoding == "utf-8-sig" else "strict"
            with io.TextIOWrapper(raw, encoding, errors) as stream:
                yield stream
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(
            f"{path}: it begins as UTF-16 or UTF-32 but does not go on so; save it as UTF-8"
        ) from None


def read_text(path: str | PathLike[str]) -> str:
    with open_text(path) as stream:
        text = stream.read(MAX_FILE_BYTES + 1)
    if len(text) > MAX_FILE_BYTES:
        raise LimitError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    return text


def parse_toml(text: str, origin: str, exact: bool = False) -> dict[str, Any]:
    """With `exact`, decimals come as `Decimal` in place of `float`."""
    text = re.sub(r"\r\n?", "\n", text)
    try:
        try:
            return tomllib.loads(text, parse_float=Decimal if exact else float)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(mended(text, origin), parse_float=Decimal if exact else float)
    except tomllib.TOMLDecodeError as error:
        raise InputError(advice(str(error), text, origin)) from None
    except RecursionError:
        raise LimitError(f"{origin}: its lists or tables are nested too deeply") from None
    except (ValueError, ArithmeticError):
        raise LimitError(f"{origin}: a number in it is too long or too large to read") from None


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    return parse_toml(read_text(path), str(path))
