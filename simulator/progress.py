"""The one progress bar: a fraction done and a time left, shown on a terminal only.

Code that runs long reports with `bar` or `shown`. A planner deep in a batch calls `reached`, which
moves whichever bar is `following` it. A command is `waiting` throughout, for what has no fraction.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
Advance = Callable[[float], None]  # takes the amount that is done so far

_PATIENCE = 1.0  # seconds before a bar appears
_TICK = 0.5  # seconds between the updates of `waiting`
_FORMAT = "{desc} {percentage:3.0f}% {bar} {elapsed} so far, {remaining} left"

_listener: ContextVar[Advance | None] = ContextVar("listener", default=None)


@contextmanager
def bar(what: str, total: float, done: float = 0, show: bool | None = None) -> Iterator[Advance]:
    """A bar for `total` units of work. `show` overrides the test for a terminal."""
    hidden = None if show is None else not show
    delay = 0 if show else _PATIENCE
    with tqdm(
        desc=what,
        total=total,
        initial=done,
        disable=hidden,
        leave=False,
        delay=delay,
        bar_format=_FORMAT,
    ) as line:

        def advance(amount: float) -> None:
            line.update(max(min(amount, total) - line.n, 0))

        yield advance


def shown(items: Iterable[Item], what: str, total: int | None = None) -> Iterator[Item]:
    """The items, with a bar. Give `total` if they have no length."""
    if total is None:
        items = items if isinstance(items, Sized) else list(items)
        total = len(items)
    with bar(what, total) as advance:
        for count, item in enumerate(items, 1):
            yield item
            advance(count)


@contextmanager
def following(advance: Advance, first: int) -> Iterator[None]:
    """Pass on each step that a planner reaches, in a batch that begins at step `first`."""
    token = _listener.set(lambda step: advance(first + step))
    try:
        yield
    finally:
        _listener.reset(token)


def reached(step: int) -> None:
    if listener := _listener.get():
        listener(step)


@contextmanager
def waiting(what: str) -> Iterator[None]:
    """A line that counts the seconds. Any bar with real progress appears below it."""
    if not sys.stderr.isatty():
        yield
        return
    done, form = threading.Event(), "{desc}: working, {elapsed}"
    with tqdm(desc=what, leave=False, delay=2 * _PATIENCE, miniters=0, bar_format=form) as line:

        def tick() -> None:
            while not done.wait(_TICK):
                line.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()


def print_over(text: str, width: int) -> None:
    """Print to a terminal's standard error, over any bar that is on its line."""
    with tqdm.get_lock():
        print(f"\r{' ' * (width - 1)}\r{text}", file=sys.stderr)
