"""For jobs that build one scenario many times, and would repeat what there is to say about it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def each_warning_once() -> Iterator[None]:
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in seen
        seen.add(record.getMessage())
        return new

    logger = logging.getLogger("simulator")
    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
