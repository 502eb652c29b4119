"""Lets a planner deep in a batch tell a progress bar how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[int], object] | None] = ContextVar("listener", default=None)


@contextmanager
def reporting(listener: Callable[[int], object], first: int) -> Iterator[None]:
    """Tell `listener` of each step that is reached, counting the batch's from `first`."""
    token = _listener.set(lambda step: listener(first + step))
    try:
        yield
    finally:
        _listener.reset(token)


def reached(step: int) -> None:
    if listener := _listener.get():
        listener(step)
