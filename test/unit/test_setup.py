"""What setup.py tells the build."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace


def test_the_kernels_are_rebuilt_after_any_header_changes_and_pybind11s_too(monkeypatch):
    given = {}
    stand_in = SimpleNamespace(
        setup=given.update,
        Extension=lambda _, **options: options,
        find_packages=dict,
        build_ext=object,
        get_include=lambda: "/headers",
    )
    for module in ("setuptools", "setuptools.command.build_ext", "pybind11"):
        monkeypatch.setitem(sys.modules, module, stand_in)
    monkeypatch.chdir(Path(__file__).parents[2])
    runpy.run_path("setup.py")
    (kernels,) = given["ext_modules"]
    assert set(kernels["depends"]) == {*map(str, Path("cpp").glob("*.hpp")), "/headers/pybind11/pybind11.h"}
