"""A progress bar for attacks that take long. It shows only on a terminal."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def shown(items: Iterable[Item], what: str, total: int | None = None) -> Iterator[Item]:
    form = "{desc} {bar} {n_fmt}/{total_fmt}, {elapsed}"
    yield from tqdm(items, what, total, leave=False, disable=None, delay=1, bar_format=form)
