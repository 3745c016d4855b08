"""Which kernels run, and that a user is told."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from spvio_ros import kernels


def in_use(folder, choice=""):
    program = "from spvio_ros.kernels import IN_USE; print(IN_USE)"
    environment = {**os.environ, "SPVIO_KERNELS": choice, "PYTHONPATH": str(Path(np.__file__).parents[1])}
    # Without the site module, an editable installation cannot supply what the folder lacks.
    command = [sys.executable, "-S", "-c", program]
    done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
    return done.stdout + done.stderr


@pytest.fixture
def package(tmp_path):
    """A copy of the modules that choose, with no compiled kernels."""
    (tmp_path / "spvio_ros").mkdir()
    for name in ("__init__.py", "errors.py", "kernels.py"):
        shutil.copy(Path(kernels.__file__).with_name(name), tmp_path / "spvio_ros")
    return tmp_path


def test_without_a_build_the_twins_run_unless_the_kernels_are_demanded(package):
    assert in_use(package).startswith("NumPy kernels (none were compiled")
    assert "InputError: SPVIO_KERNELS asks for compiled kernels" in in_use(package, "compiled")
    assert "Set it to numpy or compiled" in in_use(package, "fast")


@pytest.mark.skipif(not kernels.COMPILED, reason=f"runs on {kernels.IN_USE}")
def test_a_build_is_used_unless_it_is_declined_or_stale(package):
    shutil.copy(kernels.COMPILED.__file__, package / "spvio_ros")
    assert in_use(package) == "compiled kernels\n"
    assert in_use(package, "numpy").startswith("NumPy kernels")
    (package / "cpp").mkdir()
    (package / "cpp/bindings.cpp").write_text("// changed since the build")
    assert in_use(package).startswith("NumPy kernels (the compiled ones are older")
