"""How long jobs report progress without knowing who shows it."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

Item = TypeVar("Item")


class Progress(Protocol):
    def __call__(self, items: Iterable[Item], total: int, label: str) -> Iterable[Item]: ...


def silently(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    return items


def progress_bar(items: Iterable[Item], total: int, label: str) -> Iterable[Item]:
    """A bar on stderr; nothing when stderr is not a terminal."""
    from tqdm import tqdm

    return tqdm(items, total=total, desc=label, disable=None, leave=False)
