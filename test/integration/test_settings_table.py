"""The docs' tables of settings follow config.py. Run this file with Python to write them anew."""

import re
from pathlib import Path

import yaml

from spvio_ros.config import SETTINGS

PAGE = Path(__file__).parents[2] / "docs/tuning.md"


def table(advanced):
    rows = [("setting", "default", "takes", "does"), ("---",) * 4]
    for name, setting in SETTINGS.items():
        if setting.advanced == advanced:
            takes = f"{setting.allowed} {setting.unit}".strip().replace(" °", "°")
            rows.append((f"`{name}`", f"`{str(setting.default).lower()}`", takes, setting.help))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def page_with_present_tables():
    page = PAGE.read_text("utf-8")
    for name in ("settings", "advanced"):
        before, after = re.split(f"<!-- {name} -->.*<!-- /{name} -->", page, flags=re.S)
        page = f"{before}<!-- {name} -->\n\n{table(name == 'advanced')}\n<!-- /{name} -->{after}"
    return page


def test_the_docs_list_the_settings_as_they_are_declared():
    assert PAGE.read_text("utf-8") == page_with_present_tables(), f"run: python {__file__}"


def test_the_docs_say_when_to_change_each_setting():
    advice = PAGE.read_text("utf-8").partition("## What we tried")[0]
    assert [name for name in SETTINGS if not re.search(f"`{name}[`=]", advice)] == []


def test_the_papers_preset_names_only_settings_that_exist():
    """A ROS parameter file may hold other keys, so loading it would not tell."""
    preset = yaml.safe_load((PAGE.parents[1] / "config/paper.yaml").read_text())["/**"]["ros__parameters"]
    assert set(preset) <= set(SETTINGS)


if __name__ == "__main__":
    PAGE.write_text(page_with_present_tables(), "utf-8")
