"""The paper's results, from the command that reproduces them."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
TAIL = 3.4067e-4


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("figures")


@pytest.fixture(scope="module")
def tables(folder):
    """The printed tables, by title and then by first cell, with the first word of each cell."""
    command = [sys.executable, ROOT / "examples/paper/reproduce.py", "--quick", "--out", folder]
    found, title = {}, ""
    for line in subprocess.check_output(command, text=True).splitlines():
        if line.startswith("|"):
            name, *cells = line.strip("| ").split(" | ")
            found.setdefault(title, {})[name] = [cell.split()[0] for cell in cells]
        elif line:
            title = line
    return found


def row(tables, title, name):
    (table,) = (rows for key, rows in tables.items() if key.startswith(title))
    return [float(cell.replace(",", "")) for cell in table[name]]


def test_the_command_draws_every_figure_in_the_manual(tables, folder):
    drawn = {file.name for file in folder.iterdir()}
    assert drawn == {file.name for file in (ROOT / "docs/figures").glob("paper_*.png")}


def test_cmp_resolves_the_tail_of_the_full_filter(tables):
    assert row(tables, "Cascade of 4: tail", "full FFSP") == pytest.approx([TAIL], rel=1e-3)
    assert row(tables, "Cascade of 4: tail", "CMP") == pytest.approx([TAIL], rel=0.5)


def test_cmp_beats_the_particle_filter_at_every_size_with_a_slope_near_one_half(tables):
    *projected, slope = row(tables, "Cascade of 5: error", "CMP")
    *plain, _ = row(tables, "Cascade of 5: error", "particle filter")
    assert all(ours < theirs / 2 for ours, theirs in zip(projected, plain, strict=True))
    assert slope == pytest.approx(-0.5, abs=0.2)


def test_cmp_tracks_the_switch_and_ump_drifts(tables):
    *_, end, worst, _ = row(tables, "Switch: total variation", "CMP")
    assert worst < 0.05
    assert row(tables, "Switch: total variation", "UMP")[3] > 5 * end
