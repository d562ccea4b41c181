import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_srn as srn

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def pages_with_code():
    for page in PAGES:
        if code := "\n".join(CODE.findall(page.read_text("utf-8"))):
            marks = [pytest.mark.slow] if ".sample(" in code else []
            yield pytest.param(page, code, id=page.name, marks=marks)


@pytest.mark.parametrize(("page", "code"), list(pages_with_code()))
def test_the_code_of_a_page_runs(page, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page.name, "exec"), {"__name__": "page"})
    plt.close("all")


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"auto\w+:: pymc_srn\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted(srn.__all__)
    assert all(getattr(srn, name).__doc__ for name in listed)


def test_relative_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"
