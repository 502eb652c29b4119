"""A line that counts the seconds of a long command, and messages that do not garble it."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from simulator.report.words import printable

_PATIENCE, _TICK = 2.0, 0.5  # seconds


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """It shows only on a terminal. Any bar with real progress appears below it."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    done = threading.Event()
    with tqdm(
        desc=label,
        bar_format="{desc}: working, {elapsed}",
        delay=_PATIENCE,
        leave=False,
        miniters=0,
    ) as line:

        def tick() -> None:
            while not done.wait(_TICK):
                line.update(0)

        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            ticker.join()


def complain(label: str, message: str) -> None:
    """A terminal gets 80 columns. A log gets whole lines, so that a search finds a phrase."""
    lines = [printable(line) for line in f"{label}: {message}".rstrip().split("\n")]
    if not sys.stderr.isatty():
        print(*lines, sep="\n", file=sys.stderr)
        return
    from tqdm import tqdm

    from simulator.report.terminal import WIDTH, wrap

    with tqdm.get_lock():
        text = "\n".join("\n  ".join(wrap(line, WIDTH - 2)) for line in lines)
        print(f"\r{' ' * (WIDTH - 1)}\r{text}", file=sys.stderr)


class Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain("warning", record.getMessage())
