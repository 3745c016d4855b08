"""The docs' table of settings follows config.py. Run this file with Python to write the table anew."""

import re
from pathlib import Path

import yaml

from spvio_ros.config import SETTINGS

PAGE = Path(__file__).parents[2] / "docs/command.md"


def page_with_present_table():
    rows = [("setting", "default", "takes", "does"), ("---",) * 4]
    for name, setting in SETTINGS.items():
        takes = f"{setting.allowed} {setting.unit}".strip().replace(" °", "°")
        rows.append((f"`{name}`", f"`{str(setting.default).lower()}`", takes, setting.help))
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    before, after = re.split("<!-- settings -->.*<!-- /settings -->", PAGE.read_text("utf-8"), flags=re.S)
    return f"{before}<!-- settings -->\n\n{table}\n<!-- /settings -->{after}"


def test_the_docs_list_the_settings_as_they_are_declared():
    assert PAGE.read_text("utf-8") == page_with_present_table(), "run: python test/test_settings_table.py"


def test_the_papers_preset_names_only_settings_that_exist():
    """A ROS parameter file may hold other keys, so loading it would not tell."""
    preset = yaml.safe_load((PAGE.parents[1] / "config/paper.yaml").read_text())["/**"]["ros__parameters"]
    assert set(preset) <= set(SETTINGS)


if __name__ == "__main__":
    PAGE.write_text(page_with_present_table(), "utf-8")
