"""Settings from a file and from the command line."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from pathlib import Path

from spvio_ros.config import SETTINGS, Config
from spvio_ros.errors import InputError
from spvio_ros.io.parsing.documents import Entry, read_document
from spvio_ros.io.parsing.text import naming

_ROS_KEY = "ros__parameters"


def _nodes(entry: Entry, name: str = "", depth: int = 0) -> Iterator[tuple[str, Entry]]:
    """A ROS parameter file's nodes, under however many namespaces."""
    for key in entry.names() if depth < 5 else ():
        if key == _ROS_KEY:
            yield name, entry[key]
        else:
            yield from _nodes(entry[key], f"{name}/{key}", depth + 1)


def _entries(document: Entry) -> list[Entry]:
    nodes = list(_nodes(document))
    if not nodes:
        return [document[key] for key in document.names()]
    named = [node for name, node in nodes if "spvio" in name.rpartition("/")[2]]
    shared = [node for name, node in nodes if name.endswith("*")]
    if len(named) > 1 or (len(nodes) > 1 and not named and not shared):
        names = ", ".join(name for name, _ in nodes)
        raise InputError(f"it is unclear which of the nodes {names} is meant. Keep one, named spvio.")
    # The node's own parameters are passed over, but not a misspelt setting.
    return [
        node[key]
        for node in shared + named or [nodes[0][1]]
        for key in node.names()
        if difflib.get_close_matches(key, SETTINGS, cutoff=0.85)
    ]


def load_config(path: str | Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """The defaults, then a flat YAML mapping or a ROS parameter file, then each KEY=VALUE."""
    config = Config()
    with naming(path):
        entries = [] if path is None else _entries(read_document(Path(path)))
    for entry in entries:
        is_flag = entry.name in SETTINGS and isinstance(SETTINGS[entry.name].default, bool)
        with naming(entry.place):
            config = config.updated({entry.name: entry.flag() if is_flag else entry.text()})
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise InputError(f"The setting {override!r} has no value. Write KEY=VALUE.")
        config = config.updated({key.strip(): value.strip()})
    return config
