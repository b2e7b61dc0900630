"""Digests of all that decides a kernel's machine code, so that it can be found without tracing."""

import dataclasses
import hashlib
import os
import platform
import sys
from enum import Enum
from functools import cache, partial
from types import FunctionType, MethodType
from typing import Any

import jax
import jaxlib
import numpy as np

from prokf import installation

TRACED = ("answers", "kernels", "spec", "models", "filters", "record", "ids", "limits", "errors")
"""The parts of prokf that kernels are traced from, and all the parts that those may import."""
CPU_FACTS = ("vendor_id", "cpu family", "model", "flags", "CPU implementer", "CPU part", "Features")


class Opaque(Exception):
    """Raised for a value whose effect on a kernel cannot be told from its parts and our source."""


def of_program(text: str, options: dict[str, Any]) -> str:
    """Return the digest of a traced program, as this process would compile it."""
    return _digest(text, options, _compiler())


def of_recipe(*recipe: Any) -> str | None:
    """Return the digest of a function and its arguments, as this process would compile them.

    It is None where the result of tracing cannot be known, as for an operator's Python model.
    """
    try:
        return _digest(describe(recipe), _source(), _module_globals(), _compiler())
    except (Opaque, RecursionError, OSError):
        return None


def is_describable(*recipe: Any) -> bool:
    """Return whether the values are made of plain data and prokf's own code alone."""
    try:
        describe(recipe)
    except (Opaque, RecursionError):
        return False
    return True


def describe(value: Any) -> Any:
    """Turn a value into plain data whose `repr` identifies it, the same in every process.

    A frozen dataclass is read field by field, so a new field needs nothing here. A kind of value
    that is not listed raises `Opaque`.
    """
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes, range):
        return value
    if kind in (tuple, list):
        return kind(map(describe, value))
    if kind is dict:
        return "dict", describe(list(value.items()))
    if kind is frozenset:
        return "frozenset", sorted(repr(describe(item)) for item in value)
    if kind is slice:
        return "slice", describe((value.start, value.stop, value.step))
    if isinstance(value, np.dtype):
        return "dtype", repr(value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return kind.__name__, repr(value.dtype), value.shape, value.tobytes()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", describe((value.node_data(), value.children()))
    if kind is partial:
        return "partial", describe((value.func, value.args, value.keywords))
    if kind is MethodType:
        return "method", describe((value.__func__, value.__self__))
    if kind is FunctionType:
        return _describe_function(value)
    if isinstance(value, type) and (
        value.__module__ == "builtins" or _is_traced_module(value.__module__)
    ):
        return "class", value.__module__, value.__qualname__
    if isinstance(value, Enum):
        return describe(kind), describe(value.value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return describe(kind), describe(tuple(value))
    if getattr(vars(kind).get("__dataclass_params__"), "frozen", False):
        fields = [getattr(value, field.name) for field in dataclasses.fields(kind)]
        return describe(kind), describe(fields)
    raise Opaque


def _describe_function(function: FunctionType) -> Any:
    # `functools.wraps` copies `__module__`, but never the globals.
    module = function.__globals__.get("__name__", "")
    code = function.__code__
    if not _is_traced_module(module):
        raise Opaque
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    given = describe((captured, function.__defaults__, function.__kwdefaults__))
    # Positions tell apart two lambdas on one line.
    return "function", module, code.co_qualname, _digest(list(code.co_positions())), given


def _is_traced_module(module: str) -> bool:
    package, _, rest = module.partition(".")
    return package == "prokf" and rest.partition(".")[0] in TRACED


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _source() -> list[tuple[str, str]]:
    """Return the path and digest of each source file that kernels are traced from.

    Files are compared by content, so checkouts and installs of the same code share their kernels.
    """
    root = installation.ROOT
    found = [(*root.glob(f"{part}.py"), *root.glob(f"{part}/**/*.py")) for part in TRACED]
    source = []
    for path in sorted(path for paths in found for path in paths):
        content = path.read_bytes()
        status = path.stat()
        if max(status.st_mtime, status.st_ctime) > installation.IMPORTED_AT:
            raise Opaque  # upgraded under a running process, which may hold either version
        source.append((str(path.relative_to(root)), hashlib.sha256(content).hexdigest()))
    if not source:
        raise Opaque
    return source


def _module_globals() -> list[Any]:
    """Describe the traced modules' constants and functions as they are now.

    One that was patched at run time changes a kernel just as an edit to the source does.
    """
    found = []
    for module in sorted(filter(_is_traced_module, sys.modules.copy())):
        for name, value in vars(sys.modules[module]).copy().items():
            if name.isupper() and is_describable(value):
                found.append((module, name, describe(value)))
            elif isinstance(value, FunctionType):
                code = value.__code__
                found.append((module, name, (code.co_qualname, code.co_code)))
    return found


def _compiler() -> tuple[object, ...]:
    """Return the versions, settings and processor that decide what a program compiles to."""
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return versions, sorted(settings.items()), os.environ.get("XLA_FLAGS"), _cpu()


@cache
def _cpu() -> tuple[str, str, list[str] | str]:
    """Identify this machine's processor.

    Code for one processor can crash another, and a home folder may be shared between them.
    """
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(16384).partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    facts = [line for line in lines if line.partition(":")[0].strip() in CPU_FACTS]
    return sys.platform, platform.machine(), facts or platform.node()
