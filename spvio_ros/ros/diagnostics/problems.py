"""What is wrong now, each problem in one line that names the cause and the cure."""

from __future__ import annotations

from typing import NamedTuple


class Problem(NamedTuple):
    text: str
    blocking: bool  # no vision-aided pose can come while it lasts


class Problems:
    """By topic of concern, so that whoever noticed a problem can take it back. Thread-safe."""

    def __init__(self) -> None:
        self._current: dict[str, Problem] = {}

    def set(self, key: str, text: object, *, blocking: bool = True) -> None:
        """No text means that all is well."""
        if text:
            self._current[key] = Problem(str(text), blocking)
        else:
            self._current.pop(key, None)

    def current(self) -> dict[str, Problem]:
        return self._current.copy()
