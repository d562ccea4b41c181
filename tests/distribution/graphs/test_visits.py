from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np

from pymc_srn.distribution.graphs import visits


def test_threads_that_share_the_count_make_one_check_at_usable_points(monkeypatch):
    checks, counter = [], visits.Visits(is_wanted=True)
    monkeypatch.setattr(visits, "warn_if_posterior_shifts", lambda _, points: checks.append(points))
    likelihood = SimpleNamespace(request=lambda rates, table, seed: rates.item())

    def call(index):
        asked = SimpleNamespace(rates=np.array([index]), noise_table=np.zeros(0))
        counter.note(likelihood, asked, is_usable=index % 2 == 0)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(call, range(5000)))
    [points] = checks
    assert len(set(points)) == 24 and all(index % 2 == 0 for index in points)
    assert not counter.is_due
