"""What the plots share."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pymc_srn.arguments import find_labels
from pymc_srn.errors import InputError, suggest

# The central intervals that are shaded, each with its opacity.
BANDS = ((0.9, 0.2), (0.5, 0.35))


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the axes that were given, or make some."""
    return plt.subplots(figsize=(7, 3.5), layout="constrained")[1] if ax is None else ax


def choose(keyword: str, given: Any, known: Sequence[Any]) -> Any:
    """Check a choice, which may be left out if there is only one."""
    if given is None and len(known) == 1:
        return known[0]
    if given is None:
        raise InputError(f"Give {keyword}.{suggest('', map(str, known)) or ' There is none.'}")
    if given not in known:
        raise InputError(f"Unknown {keyword} {given!r}.{suggest(given, map(str, known))}")
    return given


def place_of(cell: Hashable | None, labels: Sequence[Any], keyword: str = "cell") -> int:
    """Return where the chosen cell is."""
    [place] = find_labels(labels, [cell])
    return labels.index(choose(keyword, cell, labels)) if place is None else place


def shade(ax: Axes, x: np.ndarray, quantile: Any, color: Any, *, bars: bool = False) -> None:
    """Draw the bands between quantiles."""
    for mass, alpha in BANDS:
        low, high = quantile((1 - mass) / 2), quantile((1 + mass) / 2)
        draw = ax.vlines if bars else ax.fill_between
        draw(x, low, high, color=color, alpha=alpha, linewidth=7 * bars, label=f"{mass:.0%}")
