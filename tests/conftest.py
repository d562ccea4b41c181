from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--part", metavar="K/N", help="run only the K-th of N shares of the tests")
    parser.addoption(
        "--resume", metavar="FILE", type=Path, help="skip the tests in FILE; add those that pass"
    )


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")
    if config.getoption("resume") and not is_worker:
        config.pluginmanager.register(PassedTests(config.getoption("resume")))


class PassedTests:
    """Writes down each test as it passes, so that a run can be stopped at any time."""

    def __init__(self, file):
        self.file = file
        file.parent.mkdir(parents=True, exist_ok=True)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            with self.file.open("a") as passed:
                print(report.nodeid, file=passed)


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen the tests
def pytest_collection_modifyitems(config, items):
    chosen = list(items)
    if part := config.getoption("part"):
        index, parts = map(int, part.split("/"))
        chosen = chosen[index - 1 :: parts]
    if (file := config.getoption("resume")) and file.exists():
        passed = set(file.read_text().splitlines())
        chosen = [item for item in chosen if item.nodeid not in passed]
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    items[:] = chosen


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's public data, which is not part of this repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder
