"""Long work in short steps, so that a live source can spread it over its frames.

Such work is a generator that yields after each step, and returns its result. A step should take no
longer than a frame's own processing does.
"""

from collections.abc import Generator
from typing import TypeVar

Result = TypeVar("Result")
Steps = Generator[None, None, Result]


def after_a_step(steps: Steps[Result]) -> Result | None:
    """Take one step. Returns the result if that was the last one, and else None."""
    try:
        next(steps)
    except StopIteration as end:
        result: Result = end.value
        return result
    return None


def finished(steps: Steps[Result]) -> Result:
    """Take all the steps that are left, and return their result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: Result = end.value
            return result
