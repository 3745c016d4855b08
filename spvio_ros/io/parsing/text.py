"""Text files as editors and spreadsheets save them. Every text input is decoded here."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spvio_ros.errors import InputError

MAX_LINE_CHARACTERS = 1 << 18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and spreadsheets put for a space, a minus or a quote, and what marks or pads a file.
_PLAIN = str.maketrans("\u00a0\u202f\u2212\u2013\u201c\u201d\u2018\u2019", "  --\"\"''", "\ufeff\u200b\0\x1a")


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Puts a file's name before the message of any fault that lacks it."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(str(place)) and not re.search(r", line \d+: ", str(error)):
            error.args = (f"{place}: {error}",)
        raise
    except OSError as error:
        raise InputError(f"{place}: {error.strerror or error}. Check the path and its permissions.") from None


def lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines, with their line ends. Bytes of a legacy code page become U+FFFD: numbers have none."""
    with naming(path):
        if path.exists() and not path.is_file():
            raise InputError("this is not a file. Give the path of a text file.")
        with path.open("rb") as raw:
            text = io.TextIOWrapper(raw, _encoding(raw.peek(64)[:64]), errors="replace")
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS), ""), 1):
                if len(line) == MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{path}, line {number}: the line passes the limit of {MAX_LINE_CHARACTERS} "
                        "characters. Give a text file with one record a line."
                    )
                if line.startswith("```"):  # copied along from a Markdown page
                    line = "\n"
                plain = line.isascii() and "\0" not in line and "\x1a" not in line
                yield number, line if plain else line.translate(_PLAIN)


def quoted(text: str) -> str:
    """A piece of a file, fit for a one-line message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
