"""Lets work on many sessions share its kernel calls, though each is written as if it ran alone.

Such work is a generator. It yields what it wants done, and is sent the result.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

from prokf.tracks.stepping.filtering import Kernels

T = TypeVar("T")


class Ask(NamedTuple):
    do_all: Callable[[Kernels, list[Any]], Sequence[Any]]
    """Gives a result for each item. One that is an exception is raised where it was asked for."""
    item: Any


Work = Generator[Ask, Any, T]


def together(kernels: Kernels, works: Sequence[Work[T]]) -> list[T]:
    results: list[Any] = [None] * len(works)
    answers: dict[int, Any] = dict.fromkeys(range(len(works)))
    while answers:
        asked: dict[Any, dict[int, Any]] = {}
        for place, answer in answers.items():
            resume: Any = works[place].throw if isinstance(answer, Exception) else works[place].send
            try:
                do_all, item = resume(answer)
                asked.setdefault(do_all, {})[place] = item
            except StopIteration as finished:
                results[place] = finished.value
        answers = {}
        for do_all, items in asked.items():
            answers.update(zip(items, do_all(kernels, list(items.values())), strict=True))
    return results


def alone(kernels: Kernels, work: Work[T]) -> T:
    return together(kernels, [work])[0]
