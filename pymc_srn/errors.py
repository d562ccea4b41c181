"""The error and the warning that this package raises."""

import sys
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A network, a record or a setting cannot be used. The message names the place and the fix."""


class AccuracyWarning(UserWarning):
    """An approximation's error is too large to ignore. The message names the remedy."""


def user_level() -> int:
    """Return the ``stacklevel`` at which the caller's warning points to the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("pymc_srn", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    return level


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence, led by a space, that points from a wrong name to the right ones."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    if close := get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5):
        return f" Did you mean {folded[close[0]]!r}?"
    if not names:
        return ""
    return f" Choose from {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else '.'}"
