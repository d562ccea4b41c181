"""An argument that could have no effect is refused, or warned of."""

import pymc as pm
import pytest

import pymc_srn as srn
from tests.support.helpers import QUEUE, fitted, posterior

NET, RECORD = QUEUE.replace(rates={"k": 1.0}), srn.Snapshots([1], {"B": [1]})


def hidden_states(**keywords):
    model = fitted(QUEUE, RECORD)
    return srn.hidden_states(posterior(k=[1.0]), model=model, progressbar=False, **keywords)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("chs=False", lambda: srn.simulate(NET, 1, chs=False)),
        ("particles", lambda: srn.solve_cme(NET, [1], particles=100)),
        ("time_step", lambda: srn.solve_cme(NET, [1], time_step=0.1)),
        ("guide", lambda: srn.project(NET, ["A", "B"], t_end=1, guide=True)),
        ("leap", lambda: srn.project(NET, ["A", "B"], t_end=1, leap=0.1)),
        ("particles", lambda: hidden_states(particles=100)),
        ("max_events", lambda: fitted(QUEUE, RECORD, max_events=10)),
    ],
)
def test_it_is_warned_of(name, call):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        call()


def test_a_size_beside_a_dimension_of_cells_is_refused():
    with pm.Model(coords={"cell": range(3)}), pytest.raises(srn.InputError, match="Leave out size"):
        srn.ReactionProcess("y", NET, observe="B", t_end=1, dims="cell", size=5)
