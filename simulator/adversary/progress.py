"""A progress bar for attacks that take long. It shows only on a terminal."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def shown(
    items: Iterable[Item], what: str, total: int | None = None, slow: bool = False
) -> Iterator[Item]:
    """The bar waits for a second to pass, unless one item alone can be `slow`."""
    form = "{desc} {bar} {n_fmt}/{total_fmt}, {elapsed}"
    yield from tqdm(items, what, total, leave=False, disable=None, delay=not slow, bar_format=form)
