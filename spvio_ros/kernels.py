"""Chooses between the compiled kernels in `cpp/` and their NumPy twins.

A twin is the readable reference, the tests' oracle, and what runs where nothing was compiled.
`SPVIO_KERNELS=numpy` forces the twins, and `SPVIO_KERNELS=compiled` refuses to run without the kernels.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from spvio_ros.errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _is_stale(module: ModuleType) -> bool:
    """In a checkout, the C++ may have changed since it was built. setup.py computes the same digest."""
    sources = sorted((Path(__file__).resolve().parents[1] / "cpp").glob("*.[ch]pp"))
    if not any(source.name == "bindings.cpp" for source in sources):
        return False
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    return bool(digest != module.SOURCE_DIGEST)


def _load() -> tuple[ModuleType | None, str]:
    """The compiled module, or None and the reason."""
    wanted = os.environ.get("SPVIO_KERNELS", "").lower()
    if wanted not in ("", "numpy", "compiled"):
        raise InputError(f"SPVIO_KERNELS is {wanted!r}. Set it to numpy or compiled, or unset it.")
    if wanted == "numpy":
        return None, "SPVIO_KERNELS asks for them"
    try:
        module = import_module("spvio_ros._kernels")
    except ModuleNotFoundError:
        reason = "none were compiled; for more speed, install a C++ compiler and install this package again"
    except ImportError as error:
        reason = f"the compiled ones do not load: {error}; install this package again"
    else:
        if not _is_stale(module):
            return module, ""
        reason = "the compiled ones are older than cpp/; build or install this package again"
    if wanted == "compiled":
        raise InputError(f"SPVIO_KERNELS asks for compiled kernels, but {reason}.")
    return None, reason


COMPILED, _reason = _load()
IN_USE = "compiled kernels" if COMPILED else f"NumPy kernels ({_reason})"
TWINS: dict[str, Callable[..., Any]] = {}


def kernel(twin: _Function) -> _Function:
    """Replaces a function with the compiled kernel of the same name. Arguments go by position."""
    TWINS[twin.__name__] = twin
    return getattr(COMPILED, twin.__name__) if COMPILED else twin
