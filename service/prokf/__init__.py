"""Noisy readings in, estimates with honest uncertainty out.

`filter`, `fit`, `read`, `choices` and `plot` work on data frames and files, and `Session` on one
reading at a time. Each is imported when first used, so that `import prokf` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from prokf import installation  # noqa: F401 - it notes the time, before any other source is read

if TYPE_CHECKING:
    from prokf.errors import Refusal
    from prokf.library.calls import choices, filter, fit, plot, read
    from prokf.library.reporting import Choices, Doubt
    from prokf.library.session import Session

__all__ = ["Choices", "Doubt", "Refusal", "Session", "choices", "filter", "fit", "plot", "read"]

_HOMES = {
    "Refusal": "errors",
    "Choices": "library.reporting",
    "Doubt": "library.reporting",
    "Session": "library.session",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'prokf' has no attribute {name!r}")
    return getattr(import_module("prokf." + _HOMES.get(name, "library.calls")), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
