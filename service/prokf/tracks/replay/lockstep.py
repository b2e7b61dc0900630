"""Lets work on many sessions share its kernel calls, though each is written as if it ran alone.

Such work is a generator. Where it needs a kernel it yields an `Ask`, and is sent the result.
`together` advances many of them in lockstep, and serves all of their asks with one call.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

from prokf.tracks.stepping.kernels import Kernels

T = TypeVar("T")

BatchFunction = Callable[[Kernels, list[Any]], Sequence[Any]]
"""Returns a result for each item of a list. A result that is an exception is raised in its work."""


class Ask(NamedTuple):
    """A request to have `function` called on a list that holds `item`."""

    function: BatchFunction
    item: Any


Work = Generator[Ask, Any, T]


def together(kernels: Kernels, works: Sequence[Work[T]]) -> list[T]:
    """Run each piece of work to its end, and return what each returned."""
    returned: dict[int, T] = {}
    results: dict[int, Any] = dict.fromkeys(range(len(works)))
    while results:
        asked: dict[BatchFunction, dict[int, Any]] = {}
        for index, result in results.items():
            work = works[index]
            try:
                ask = work.throw(result) if isinstance(result, Exception) else work.send(result)
            except StopIteration as finished:
                returned[index] = finished.value
            else:
                asked.setdefault(ask.function, {})[index] = ask.item
        results = {}
        for function, items in asked.items():
            results.update(zip(items, function(kernels, list(items.values())), strict=True))
    return [returned[index] for index in range(len(works))]


def alone(kernels: Kernels, work: Work[T]) -> T:
    """Run one piece of work to its end."""
    return together(kernels, [work])[0]
