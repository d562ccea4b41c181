"""Seeds for random problems, and ways to solve them that only large problems take by themselves."""

from itertools import pairwise

import pytest

from pymc_srn.solvers.ffsp import following, stepping


def seeds(quick, slow, most):
    marks = [[], [pytest.mark.slow], [pytest.mark.slow, pytest.mark.longest]]
    return [pytest.param(n, marks=marks[(n >= quick) + (n >= slow)]) for n in range(most)]


def batches(quick, slow, most, size):
    """The same seeds in ranges, for tests that cap the share of them that may warn."""
    edges = [0, quick, *range(slow, most, size), most]
    marks = {own.values[0]: own.marks for own in seeds(quick, slow, most)}
    return [
        pytest.param(range(first, last), marks=marks[first], id=f"{first}-{last - 1}")
        for first, last in pairwise(edges)
    ]


def with_ways(plain, forced):
    """Pair some seeds with the solver's own choice, and others with each way that can be forced."""
    groups = {"by cost": plain, "moving boxes": forced, "implicit steps": forced}
    return [pytest.param(*p.values, way, marks=p.marks) for way, own in groups.items() for p in own]


def force(way, monkeypatch):
    if way == "moving boxes":
        monkeypatch.setattr(following, "_SMALL", 0.01)
        monkeypatch.setattr(following, "_WORTH", 0.0)
    elif way == "implicit steps":
        solve = stepping._solve_explicitly
        monkeypatch.setattr(
            stepping,
            "_solve_explicitly",
            lambda box, cutter, _, trial: solve(box, cutter, 0, trial),
        )
        # Implicit steps are not tried at all if a guess of their work is above the budget.
        guess = stepping.break_even
        monkeypatch.setattr(stepping, "break_even", lambda *given: min(guess(*given), 1e9))
