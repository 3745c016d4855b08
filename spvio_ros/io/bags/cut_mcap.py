"""An MCAP file whose recorder was killed, shown to rosbags as if it had been closed, without changing it."""

from __future__ import annotations

import io
import struct
from pathlib import Path
from typing import Any

_MAGIC = b"\x89MCAP0\r\n"
_RECORD_HEAD = struct.Struct("<BQ")  # opcode, length
_FOOTER, _DATA_END = 0x02, 0x0F
_ENDING = _RECORD_HEAD.pack(_FOOTER, 20) + bytes(20) + _MAGIC  # a footer that points to no summary


def is_cut(path: Path) -> bool:
    with path.open("rb") as file:
        begins = file.read(len(_MAGIC)) == _MAGIC
        file.seek(max(0, path.stat().st_size - len(_MAGIC)))
        return begins and file.read() != _MAGIC


class _Closed(io.RawIOBase):
    """A file's first bytes, then the ending."""

    def __init__(self, path: Path, kept: int) -> None:
        self._file = path.open("rb", buffering=0)
        self._kept = kept
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._kept + len(_ENDING))[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._at)
        left = self._kept - self._at
        data = self._file.read(min(len(buffer), left)) if left > 0 else _ENDING[-left:][: len(buffer)]
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


class CutMcap:
    """As much of a path as rosbags needs, leading to the file's whole records."""

    suffix = ".mcap"

    def __init__(self, path: Path) -> None:
        self._path = path
        self._kept = len(_MAGIC)
        size = path.stat().st_size
        with path.open("rb") as file:
            while self._kept + _RECORD_HEAD.size <= size:
                file.seek(self._kept)
                opcode, length = _RECORD_HEAD.unpack(file.read(_RECORD_HEAD.size))
                if opcode in (0, _FOOTER, _DATA_END) or file.tell() + length > size:
                    break
                self._kept = file.tell() + length

    def exists(self) -> bool:
        return True

    def is_dir(self) -> bool:
        return False

    def open(self, _mode: str) -> io.BufferedReader:
        return io.BufferedReader(_Closed(self._path, self._kept))
