"""The dead time of a record of two levels, and the groups of intervals that it is cut into.

Records carry these as covariates: the settings on a cell's first row, and a mark on each row that
ends an unusable interval. So they go wherever the padded array does.
"""

import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations.checks import Floats, Ints

COLUMNS = ("CHS vectors", "critical time", "dead time", "unusable interval")  # sorted
# How a group starts or ends: as the record does, at equilibrium, or beside a long shut time.
RECORD, EQUILIBRIUM, CHS = range(3)
EXACT_WINDOWS = 2  # dead times of an interval's rest that are solved term by term
_CROWD, _MANY = 25, 0.05  # intervals that make a sudden start, and the share of single frames


class Resolution(NamedTuple):
    """How a record was resolved."""

    chs: bool
    t_crit: float  # infinite if there is none
    dead_time: float

    @classmethod
    def of(cls, dead_time: Any, t_crit: Any, chs: Any) -> "Resolution":
        """Check a user's keywords."""
        for name, value in (("dead_time", dead_time), ("t_crit", t_crit)):
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and 0 <= value < np.inf):
                raise InputError(f"{name} must be a length of time, as a number; got {value!r}.")
        if not isinstance(chs, bool | np.bool_):
            raise InputError(f"chs must be True or False, not {chs!r}.")
        found = cls(bool(chs), np.inf if t_crit is None else float(t_crit), float(dead_time or 0))
        if found.t_crit <= (EXACT_WINDOWS + 1) * found.dead_time:
            raise InputError(
                f"t_crit={t_crit:g} must be over {EXACT_WINDOWS + 1} times the dead time, "
                f"{found.dead_time:g}. Give both in the unit of the durations."
            )
        return found

    @classmethod
    def read(cls, conditions: Floats) -> "Resolution":
        """Return that of a cell's rows."""
        chs, t_crit, dead_time = conditions[0, :3].tolist()
        return cls.of(dead_time, None if np.isnan(t_crit) else t_crit, bool(chs))


def impose(
    durations: Floats, levels: Ints, unusable: np.ndarray, resolution: Resolution
) -> tuple[Ints, Floats]:
    """Return the intervals at which apparent ones begin, and the conditions of the record's rows.

    An interval that is shorter than the dead time joins the one before it. Runs of one level do
    not count as one first, since each part was resolved, or not, by itself.
    """
    resolved = np.flatnonzero((durations >= resolution.dead_time) | (np.arange(len(levels)) == 0))
    starts = resolved[np.append(True, np.diff(levels[resolved]) != 0)]
    conditions = np.full((len(starts) + 1, len(COLUMNS)), np.nan)
    conditions[0, :3] = np.where(np.isfinite(resolution), resolution, np.nan)
    conditions[1:][np.logical_or.reduceat(unusable, starts), 3] = 1.0
    return starts, conditions


def groups_of(durations: Floats, is_open: np.ndarray, conditions: Floats) -> Ints:
    """Return, for each group: its first interval, its last, and how it starts and ends.

    The record's last interval is unfinished, so only a group that ends with the record has it.
    """
    resolution, count = Resolution.read(conditions), len(durations)
    is_whole = resolution.t_crit == np.inf
    breaks = (conditions[1:, 3] == 1) | (~is_open & (durations > resolution.t_crit))
    if not is_whole and count:
        breaks[-1], breaks[0] = True, breaks[0] or durations[0] < resolution.dead_time
    edges = np.flatnonzero(np.diff(np.concatenate([[True], breaks, [True]])))
    first, last = edges[::2], edges[1::2] - 1
    kind = CHS if resolution.chs and not is_whole else EQUILIBRIUM
    starts = np.where(is_whole & (first == 0), RECORD, kind)
    ends = np.where(is_whole & (last == count - 1), RECORD, kind)
    first, last = (
        first + (~is_open[first] & (starts != RECORD)),
        last - (~is_open[last] & (ends != RECORD)),
    )
    return np.column_stack([first, last, starts, ends])[first <= last]


def warn_if_unresolved(name: str, durations: Floats, levels: Ints) -> None:
    """Warn if the finished intervals of two levels show frames, or a dead time."""
    if len(durations) < _CROWD or (shortest := durations.min()) <= 0:
        return
    frames = durations / shortest
    is_on_grid = np.abs(frames - frames.round()) < 0.02 + 1e-4 * frames
    if is_on_grid.mean() > 0.99 and np.mean(frames < 1.5) > _MANY:
        warnings.warn(
            f"Every interval of {name!r} is a whole number of frames of {shortest:.3g}, and "
            f"{np.mean(frames < 1.5):.0%} last one frame. Jumps between frames are missed, which "
            "biases fast rates. Give the level in each frame as Snapshots.",
            stacklevel=user_level(),
        )
        return
    for own in (durations[levels == level] for level in np.unique(levels)):
        crowd, front = (np.count_nonzero(own < factor * own.min()) for factor in (2, 1.25))
        if crowd >= _CROWD and 6 * front >= crowd and own.min() < 1.2 * shortest:
            warnings.warn(
                f"The intervals of {name!r} stop abruptly at {shortest:.3g}, as if briefer ones "
                "were missed, which biases fast rates. Give Trajectory.from_dwell_times a "
                f"dead_time of {shortest:.3g} or more.",
                stacklevel=user_level(),
            )
            return
