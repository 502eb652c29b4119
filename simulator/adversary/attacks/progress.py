"""A progress bar for attacks that take long. It shows only on a terminal."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def shown(items: Sequence[Item], what: str) -> Iterator[Item]:
    form = "{desc} {bar} {n_fmt}/{total_fmt}, {elapsed}"
    yield from tqdm(items, what, leave=False, disable=None, delay=1, bar_format=form)
