import time

import pytest

from pymc_srn import progress


def test_only_long_work_is_announced_and_by_its_innermost_task(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_PATIENCE", 0.2)
    with progress.working_on("A brief call"):
        pass
    with progress.working_on("A long call"), progress.working_on("Its slow part"):
        for _ in range(200):
            if caplog.messages:
                break
            time.sleep(0.05)
    assert caplog.messages == ["Its slow part..."]


@pytest.mark.parametrize(
    ("seconds", "text"), [(2e-5, "under 1 ms"), (0.037, "40 ms"), (0.97, "1 s"), (700, "10 min")]
)
def test_a_duration_has_one_digit_and_a_unit_that_suits_it(seconds, text):
    assert progress.duration(seconds) == text
