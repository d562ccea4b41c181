import numpy as np
import pytest

import pymc_srn as srn
from pymc_srn.solvers.projection.time_steps import Relaxation, subdivide
from tests.support.posed import Posed

NET = srn.Network("-> A @ 20\nA -> @ d\nA -> A + Y @ 1", rates={"d": 3.0})
PATH = srn.Trajectory([0, 0.3, 0.3, 9], counts={"Y": [0, 1, 2, 3]})


@pytest.mark.parametrize(("longest", "split"), [(0.0, 1), (0.0, 2), (1.0, 1)])
def test_steps_fill_each_segment_and_leave_its_update_at_the_end(longest, split):
    whole = Posed(NET, PATH).problem.timeline
    cut = subdivide(whole, np.array([0.01]), np.array([longest]), split)
    assert cut.end == pytest.approx(np.cumsum(cut.duration))
    assert cut.end[cut.jump >= 0].tolist() == [0.3, 0.3, 9]
    assert cut.duration.max() == pytest.approx(max(0.01, longest) / split, rel=0.1)
    assert cut.duration[cut.end > 0.3][0] < 0.015


def test_the_step_follows_the_rates_and_shrinks_as_particles_grow():
    posed = Posed(NET, PATH)
    relaxation = Relaxation(posed.problem, posed.blocks[0], ["A"])
    rates = np.array([[3.0], [99.0]])
    assert relaxation.rate(rates) == pytest.approx([4, 100])
    few, many = (relaxation.steps(rates, particles) for particles in (500, 500_000))
    assert np.divide(few, many) == pytest.approx(10, rel=0.3)
