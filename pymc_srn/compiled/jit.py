"""How every kernel is compiled: serial, free of the GIL, and cached between runs.

Kernels stay serial because numba's own threads do not survive forked chains.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from pymc_srn.compiled.notices import announce_compilations

Function = TypeVar("Function", bound=Callable[..., Any])
announce_compilations()


def _can_cache() -> bool:
    """Say whether numba finds a folder in which it may write."""
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


# Sums may be reordered and fused, which vectorises them; infinities and NaN keep their meaning.
OPTIONS: dict[str, Any] = {
    "cache": _can_cache(),
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def _read(module: str) -> tuple[str, list[str]]:
    source = Path(import_module(module).__file__ or "").read_text("utf-8")
    return source, re.findall(r"^from (pymc_srn\.[\w.]+) import", source, re.MULTILINE)


@cache
def modules_under(module: str) -> frozenset[str]:
    """Return a module and all of the package that it imports, directly or not."""
    return frozenset([module]).union(*map(modules_under, _read(module)[1]))


@cache
def source_digest(module: str) -> str:
    """Hash the source of a module, of the package's modules that it imports, and the checks."""
    source, imported = _read(module)
    parts = [source, str(numba.config.BOUNDSCHECK), *map(source_digest, imported)]
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def stamped(function: Function) -> Function:
    """Put the source digest in the name under which numba caches a function.

    Numba watches only the file that defines a function, so it would serve stale code after a
    change to a kernel that the function calls.
    """
    function.__qualname__ += f"_{source_digest(function.__module__)[:12]}"
    return function


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(stamped(function))


def heapless_kernel(function: Function) -> Function:
    """Compile one that allocates nothing, which spares the time to compile reference counts."""
    return numba.njit(nogil=True, no_cfunc_wrapper=True, _nrt=False, **OPTIONS)(stamped(function))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, which spares the time to wrap it for Python."""
    return register_jitable(**{**OPTIONS, "cache": False, "forceinline": False})(function)


def inlined(function: Function) -> Function:
    """Compile a small function into the body of each kernel that calls it."""
    return register_jitable(**{**OPTIONS, "cache": False, "forceinline": True})(function)
