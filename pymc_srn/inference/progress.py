"""A progress bar in PyMC's style."""

from collections.abc import Iterable
from typing import TypeVar

from rich import progress

Item = TypeVar("Item")


def track(items: Iterable[Item], description: str, total: int, show: bool) -> Iterable[Item]:
    """Yield the items, and draw a bar if asked to."""
    # Rich prints an empty line even when it is disabled.
    return progress.track(items, description, total=total) if show else items
