"""A progress bar in PyMC's style."""

import logging
from collections.abc import Iterable
from importlib.util import find_spec
from typing import TypeVar

from rich import get_console, progress

Item = TypeVar("Item")

log = logging.getLogger("pymc.srn")


def with_progress(
    items: Iterable[Item], description: str, total: int, show: bool
) -> Iterable[Item]:
    """Yield the items, and draw a bar if asked to."""
    if not show:  # rich prints an empty line even when it is disabled
        return items
    if get_console().is_jupyter and find_spec("ipywidgets") is None:
        log.info(f"{description}: {total:,} points (install ipywidgets for a progress bar)")
        return items
    return progress.track(items, description, total=total)
