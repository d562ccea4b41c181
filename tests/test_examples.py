import json
import math
import os
import re
import runpy
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_srn as srn

ROOT = Path(__file__).parents[1]

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def fit(script, folder, *arguments, may_warn=False):
    """Run a script; check that it draws and does not warn; return its output and its means."""
    command = [sys.executable, script, *arguments, "--figure", "fit.png"]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    assert may_warn or "AccuracyWarning" not in done.stderr, done.stdout + done.stderr
    assert (folder / "fit.png").stat().st_size > 10_000
    rows = re.findall(r"^(\w+) +([\d.e+-]+) +[\d.e+-]+ ", done.stdout, re.MULTILINE)
    return done.stdout, {name: float(mean) for name, mean in rows[::-1]}  # of the first table


def reference(name):
    """Return the posterior means of a reference case, each to within half an sd."""
    laws = json.loads((ROOT / "tests/cases" / f"{name}.json").read_text())["posterior"]["log_rate"]
    return {
        rate: pytest.approx(math.exp(law["mean"] + law["sd"] ** 2 / 2), rel=law["sd"] / 2)
        for rate, law in laws.items()
    }


def near(share, **published):
    return {name: pytest.approx(value, rel=share) for name, value in published.items()}


# For each script: its data, how much of them to use, and answers from elsewhere. A part of the data
# gives a wide posterior, so those bounds catch only a wrong model or unit.
GALLERY = {
    "smallpox": (None, None, reference("smallpox_sir")),
    "school_influenza": (None, None, reference("school_flu")),
    "eyam": (None, 3, near(0.4, beta=0.01961, gamma=3.225)),
    "consett": ("consett/consett.csv", None, reference("consett")),
    "london": ("london_measles", 26, near(0.3, R0=56.8)),
    "lotka_volterra": ("lotka_volterra/lv.csv", None, reference("lotka_volterra")),
    "cav": ("cav/cav.csv", 150, near(0.4, q12=0.12787, q23=0.34261, q34=0.30648)),
    "ms2": ("ms2_ush/ush.csv", 3, near(0.6, per_frame=10_019, k_on=0.287)),
    "weekly": (None, 6, near(0.7, size=20)),
    "ages": (None, 30, near(0.2, beta=0.045)),
    "lineages": (None, 2, near(0.6, k_mat=0.1, sd=25)),
    "kinsoft": ("kinsoft/sim_level2.csv.gz", 6, near(0.5, k23=0.37, k31=0.45)),
    "photons": ("photons_h2mm/photons.csv.gz", None, near(0.02, e0=0.6928)),
}


def test_every_script_of_the_gallery_is_run():
    assert {file.stem for file in ROOT.glob("examples/gallery/*.py")} == {
        *GALLERY,
        "genome",
        "glycine",
        "prepare",
        "reporting",
        "stl1",
    }


LONGEST = "ages", "lineages", "london", "ms2", "photons"


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.longest] * (name in LONGEST)) for name in GALLERY],
)
def test_a_script_of_the_gallery_finds_the_known_answer(name, tmp_path, request):
    data, first, expected = GALLERY[name]
    arguments = [request.getfixturevalue("shared_data") / data] if data else []
    arguments += ["--draws", 60] + ["--first", first] * bool(first)
    # The moments describe London's model poorly, and its page says that the fit warns.
    script, may_warn = ROOT / "examples/gallery" / f"{name}.py", name == "london"
    means = fit(script, tmp_path, *arguments, may_warn=may_warn)[1]
    assert {rate: means[rate] for rate in expected} == expected


@pytest.mark.longest
def test_the_glycine_script_draws_its_picture(shared_data, tmp_path):
    arguments = shared_data / "ionchannel_glycine", "--draws", 60
    printed, means = fit(ROOT / "examples/gallery/glycine.py", tmp_path, *arguments)
    assert means["beta3"] == pytest.approx(129_000, rel=0.1)
    assert "exact, with missed events" in printed


def test_the_genome_script_tells_bursts_from_a_poisson_law(tmp_path):
    rng = np.random.default_rng(1)
    counts = {"bursty": rng.negative_binomial(1, 0.1, 80), "steady": rng.poisson(9, 80)}
    pd.DataFrame(counts).T.to_csv(tmp_path / "counts.csv", index_label="gene")
    (tmp_path / "theirs.csv").write_text("gene,k_on\nbursty,1\nabsent,3\n")
    arguments = "counts.csv", "--published", "theirs.csv"
    printed = fit(ROOT / "examples/gallery/genome.py", tmp_path, *arguments)[0]
    assert "2 of 2 fits are reliable.\n1 genes favour bursts" in printed
    assert "100% of 1 published" in printed


def test_the_network_of_stl1_has_the_reference_likelihood(shared_data, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/gallery")
    script = runpy.run_path(str(ROOT / "examples/gallery/stl1.py"))
    table = pd.read_csv(shared_data / "stl1_smfish/stl1.csv").query("replica == 1")
    cells = srn.Snapshots.population(table["time"], counts={"M": table["total"]})
    expected = json.loads((shared_data.parent / "cases/stl1.json").read_text())["loglik"]
    found = srn.loglik(script["NETWORK"], cells, script["RATES"] | script["PULSE"])
    assert found.sum() == pytest.approx(expected, abs=0.05)


@pytest.mark.longest
def test_the_stl1_script_finds_a_mode_and_draws_it(shared_data, tmp_path):
    arguments = shared_data / "stl1_smfish/stl1.csv", "--first", 2
    modes = fit(ROOT / "examples/gallery/stl1.py", tmp_path, *arguments, may_warn=True)[1]
    assert modes["t0"] == pytest.approx(3.17, rel=0.01)  # which those early cells say nothing of


def prepared(problem, folder, written=""):
    run(sys.executable, ROOT / "examples/gallery/prepare.py", problem, folder, folder / "made")
    return pd.read_csv(folder / "made" / written).to_dict("list")


def test_each_public_format_becomes_the_table_that_its_script_reads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photons")
    (folder / "sample_data_2det.txt").write_text("5 9\n0 1\n70\n1\n")
    expected = {"burst": [0, 0, 1], "time": [5, 9, 70], "colour": [0, 1, 1]}
    assert prepared("photons", folder) == expected

    folder = tmp_path_factory.mktemp("kinsoft")
    (folder / "sim_level2").mkdir()
    for trace in (10, 2):
        text = "%t (s)\tIdd (a.u.)\tIda (a.u.)\tIaa (a.u.)\tFRET E\n"
        text += f"0.000\t+{trace}e+01\t-3\t4\t+0.5\n"
        (folder / f"sim_level2/trace_{trace}.txt").write_text(text)
    expected = {"time": [0, 0], "Idd": [20, 100], "Ida": [-3, -3], "trace": [2, 10]}
    assert prepared("kinsoft", folder) == expected

    folder, rows = tmp_path_factory.mktemp("ms2"), np.zeros((23, 13))
    rows[:, 2], rows[21, 1] = np.arange(23), 1  # the brightness, and another cluster
    rows[[20, 22], 11:] = [7, np.nan], [8, 9]
    pd.DataFrame(rows[::-1]).to_csv(folder / "uwt_e1_no_bd.csv")
    expected = {"cell": [0, 1, 1], "time": [0, 0, 1 / 3], "fluorescence": [7, 8, 9]}
    assert prepared("ms2", folder) == expected

    folder = tmp_path_factory.mktemp("glycine")
    for name in ("A-10", "B-30", "C-100", "D-1000"):
        record = struct.pack("<3i4x2f2h2b", 104, 17, 2, 500, 250, -900, 0, 0, 8)
        (folder / f"{name}.scn").write_bytes(record)
    expected = {"duration": [0.5, 0.25], "open": [1, 0], "flag": [0, 8]}
    assert prepared("glycine", folder, "D_1000uM.csv") == expected


def test_a_missing_file_is_named_with_the_way_to_get_it(tmp_path):
    command = [sys.executable, ROOT / "examples/gallery/cav.py", "absent.csv"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2 and "absent.csv does not exist. --help says where" in done.stderr


def test_the_quickstart_finds_the_reference_posterior(tmp_path):
    printed, means = fit(ROOT / "examples/quickstart.py", tmp_path, "--draws", 150)
    assert "Exact plan" in printed and "r_hat" in printed
    assert means == reference("smallpox_sir")


def test_the_calibration_command_ranks_rates_and_a_hidden_count(tmp_path):
    run(sys.executable, ROOT / "examples/calibration.py", "--trials", 1, cwd=tmp_path)
    [trial] = json.loads((tmp_path / "calibration" / "projected.json").read_text())
    assert all(0 <= trial[name] < 50 for name in ("birth", "decay", "A"))


def test_an_installed_wheel_holds_every_module_and_computes_a_likelihood(tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "pymc_srn", source / "pymc_srn", ignore=shutil.ignore_patterns("__py*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, source)
    wanted = {path.relative_to(source) for path in source.glob("pymc_srn/**/*.*")}
    assert wanted <= {path.relative_to(target) for path in target.rglob("*")}
    code = (
        "import pymc_srn as srn; print(srn.__file__);"
        "path = srn.Trajectory([0, 1], counts={'B': [0, 1]});"
        "print(srn.loglik(srn.Network('A -> B @ 2', initial={'A': 1}), path))"
    )
    env = os.environ | {"PYTHONPATH": str(target)}
    file, value = run(sys.executable, "-c", code, cwd=tmp_path, env=env).split()
    assert Path(file).is_relative_to(target)
    assert float(value) == pytest.approx(0.6931472 - 2)
