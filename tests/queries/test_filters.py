"""The public queries, on the reference cases and on input that is bad or merely unusual."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.engine import assert_same_pmf, build, differentiate
from tests.support.reference import case

SMALL = ["bistable", "dimer", "hill", "smallpox_sir", "stiff", "surprise", "telegraph"]
SMALL += ["two_causes"]


@pytest.mark.parametrize("name", [*SMALL, "random_start", "stationary"])
def test_loglik_and_gradient_match_the_reference(name):
    c = case(name)
    assert srn.loglik(c.net, c.path) == pytest.approx(c.loglik, abs=1e-6)
    found = differentiate(c.net, c.path)
    assert found.loglik == pytest.approx(c.loglik, abs=1e-6)
    if name != "random_start":
        assert found.by_log_rate == pytest.approx(c.dloglik_dlog_rate, abs=1e-4)


@pytest.mark.parametrize("name", [*SMALL, "random_start", "cascade4"])
@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_marginals_match_the_reference(name, kind):
    c, query = case(name), srn.filter if kind == "filtered" else srn.smooth
    found = query(c.net, c.path, times=[c.marginal["time"]])
    assert found.attrs["plan"].startswith("Exact plan")
    assert float(found.loglik) == pytest.approx(c.loglik, abs=1e-6)
    assert float(found.truncation_error) < 1e-7
    assert np.isnan(found.impossible_at)
    assert_same_pmf(found[c.marginal["species"] + "_pmf"][0], c.marginal[kind])


def test_a_schedule_matches_the_reference():
    c = case("schedule")
    rates = {"b": srn.Schedule(**c.schedule["b"])}
    assert srn.loglik(c.net, c.path, rates) == pytest.approx(c.loglik, abs=1e-6)


@pytest.mark.parametrize("law", ["exact", "binomial(0.6)", "normal(1.5)"])
def test_snapshots_match_the_reference(law):
    import pymc as pm

    noise = {
        "exact": None,
        "binomial(0.6)": {"M": lambda count: pm.Binomial.dist(count, 0.6)},
        "normal(1.5)": {"M": lambda count: pm.Normal.dist(count, 1.5)},
    }
    c = case("snapshots")
    record = srn.Snapshots(c.times, counts=c.counts, noise=noise[law])
    assert srn.loglik(c.net, record) == pytest.approx(c.loglik_by_noise[law], abs=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_the_relay_can_be_solved_exactly_on_request():
    c = case("relay")
    found = srn.smooth(c.net, c.path, times=[c.marginal["time"]], method="ffsp")
    assert float(found.loglik) == pytest.approx(c.loglik, abs=1e-6)
    assert_same_pmf(found["M2_pmf"][0], c.marginal["smoothed"])


@pytest.mark.parametrize("name", ["relay", "cascade8", "cascade30", "smallpox_staged"])
@pytest.mark.slow
def test_large_networks_are_projected(name):
    c = case(name)
    assert build(c.net, c.path)[0].with_best_particles(0.3).plan.method in ("cmp", "pf")


def test_the_bistable_switch_is_two_small_blocks():
    c = case("bistable")
    blocks = [block for block in srn.plan(c.net, c.path).blocks if block.species]
    assert [set(block.species) for block in blocks] == [
        {"M1", "On1", "Off1"},
        {"M2", "On2", "Off2"},
    ]
    assert all(block.exact and block.states < 100 for block in blocks)


@pytest.mark.parametrize("name", ["two_causes", "telegraph", "smallpox_sir"])
def test_drawn_paths_follow_the_smoothed_marginals(name):
    c, draws = case(name), 400
    species, times = c.marginal["species"], [1.0, c.marginal["time"], c.path.t_end]
    found = srn.smooth(c.net, c.path, times=times, draws=draws, rng=1)
    for paths, pmf in zip(found[species].values.T, found[f"{species}_pmf"].values, strict=True):
        share = np.bincount(paths, minlength=len(pmf)) / draws
        assert np.abs(np.cumsum(share - pmf)).max() < 1.7 / np.sqrt(draws)


def test_drawn_paths_obey_conservation_and_the_jumps():
    c = case("smallpox_sir")
    removals = np.unique(c.path.times[1:-1])
    times = np.sort([*removals, *(removals - 1e-9)])
    found = srn.smooth(c.net, c.path, times=times, draws=20, rng=1)
    removed = c.path.counts["R"][np.searchsorted(c.path.times, times, side="right") - 1]
    assert (found["S"] + found["I"] + removed == 120).all()
    assert (found["S"].diff("time") <= 0).all()
    assert (found["I"][:, :-1] > 0).all()
    assert (np.diff(found["I"])[:, ::2] == -np.diff(removed)[::2]).all()


def test_drawn_paths_are_correlated_in_time_as_the_chain_is():
    net = srn.Network("A <-> B @ 1, 1\n-> Y @ 1", initial=[(0.5, {"A": 1}), (0.5, {"B": 1})])
    path = srn.Trajectory([0], counts={"Y": [0]}, t_end=1)
    paths = srn.smooth(net, path, times=[0.2, 0.7], draws=1500, rng=1)["A"].values
    assert np.mean(paths[:, 0] == paths[:, 1]) == pytest.approx((1 + np.exp(-1)) / 2, abs=0.04)


@pytest.mark.parametrize("name", ["hill", "dimer", "telegraph"])
def test_export_to_sbml_and_import_keep_the_likelihood(name, tmp_path):
    pytest.importorskip("libsbml")
    c = case(name)
    c.net.to_sbml(tmp_path / "model.xml")
    net = srn.Network.from_sbml(tmp_path / "model.xml")
    assert srn.loglik(net, c.path) == pytest.approx(c.loglik, abs=1e-6)


def test_the_photon_data_reproduce_the_stored_fit(shared_data):
    photons = pd.read_csv(shared_data / "photons_h2mm" / "photons.csv.gz")
    fit = pd.read_csv(shared_data / "photons_h2mm" / "fit_3state.csv")
    brightness, lines = 1e-3, []
    for i, row in fit.iterrows():
        lines += [f"S{i} -> S{j} @ {row[f'trans_to_{j}']}" for j in range(3) if j != i]
        lines += [f"S{i} -> S{i} + C{c} @ {brightness * row[f'prob_colour_{c}']}" for c in (0, 1)]
    net = srn.Network("\n".join(lines), initial=[(p, {f"S{i}": 1}) for i, p in fit.prior.items()])
    times, colours = photons.time.to_numpy(), photons.colour.to_numpy()
    bursts = [
        srn.Trajectory.from_events(
            times[rows], colours[rows], species={0: "C0", 1: "C1"}, t_start=times[rows[0]]
        )
        for rows in photons.groupby("burst").indices.values()
    ]
    length = sum(burst.t_end - burst.t_start for burst in bursts)
    arrivals = len(photons) * np.log(brightness) - brightness * length
    assert srn.loglik(net, bursts).sum() - arrivals == pytest.approx(-120029.3105514, abs=1e-5)


def test_many_cells_are_labelled_and_blank_outside_their_records():
    net = case("telegraph").net
    cells = {"short": srn.simulate(net, 1.0, observe="M", rng=1), "long": case("telegraph").path}
    found = srn.smooth(net, cells, times=[0.5, 3.0], species="On", draws=2, rng=1)
    assert found["On_pmf"].dims == ("cell", "time", "On_count")
    assert "Off_pmf" not in found
    assert np.isnan(found["On_pmf"].sel(cell="short", time=3.0)).all()
    alone = srn.smooth(net, cells["long"], times=[0.5, 3.0])
    assert_same_pmf(found["On_pmf"].sel(cell="long"), alone["On_pmf"], 1e-12)


def test_equal_seeds_give_equal_results_and_leave_the_global_generator_alone():
    c, before = case("two_causes"), np.random.get_state()  # noqa: NPY002
    first, again, other = (srn.smooth(c.net, c.path, draws=3, rng=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first["A"].equals(other["A"])
    srn.loglik(c.net, c.path, method="pf", particles=300)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rates": {"k_onn": 1.0}}, "Did you mean 'k_on'"),
        ({"rates": {"k_on": -1.0}}, "k_on.*negative|negative.*k_on"),
        ({"rates": {"k_on": [1.0, 2.0]}}, "k_on"),
        ({"rates": {"k_on": srn.Schedule([1], [1])}}, "Schedule begins at time 1"),
        ({"particle": 10}, "Did you mean 'particles'"),
        ({"method": "fsp"}, "Did you mean 'ffsp'"),
        ({"method": 3}, "Unknown method"),
        ({"keep": "M"}, "'M' is observed"),
        ({"keep": "Onn"}, "Did you mean 'On'"),
        ({"keep": "On", "method": "ffsp"}, "Leave out one"),
        ({"max_counts": 5}, "maps species to counts"),
        ({"max_counts": {"Off": 0}}, "Off starts above its bound"),
        ({"max_states": 1, "method": "ffsp"}, "max_states = 1 "),
        ({"particles": 2.5}, "whole number"),
        ({"threads": np.inf}, "whole number"),
        ({"tol": 0}, "positive number"),
        ({"rng": "seed"}, "rng must be"),
        ({"client": "cluster"}, "dask.distributed.Client"),
        ({"times": [2, 1]}, "must increase"),
        ({"times": [1e6]}, "outside the records"),
        ({"times": [np.nan]}, "finite times"),
        ({"times": "noon"}, "list of numbers"),
        ({"times": [[1], [2, 3]]}, "list of numbers"),
        ({"species": "M"}, "'M' is observed"),
        ({"draws": -1}, "whole number"),
    ],
)
def test_a_bad_keyword_is_refused_with_its_fix(keywords, message):
    c = case("telegraph")
    with pytest.raises(srn.InputError, match=message):
        srn.smooth(c.net, c.path, **keywords)


@pytest.mark.parametrize(
    ("times", "counts", "message"),
    [
        ([0, 0.3, 1], {"M": [0, 1, 4]}, r"M by \+3.*time 1\b.*split_jumps=True"),
        (range(8), {"M": [0, 3, 5, 4, 9, 7, 7, 2]}, "like frames.*Snapshots"),
        ([0, 1], {"M": [0, 1], "On": [0, 1]}, r"M by \+1 and On by \+1.*add the reaction"),
        ([0, 1], {"MM": [0, 1]}, "Did you mean 'M'"),
        ([0, 1], {"On": [1, 0]}, "conserved total"),
    ],
)
def test_a_record_that_does_not_fit_the_network_is_refused(times, counts, message):
    with pytest.raises(srn.InputError, match=message):
        srn.loglik(case("telegraph").net, srn.Trajectory(times, counts=counts))


GENE = srn.Network(
    "Off <-> On @ 1, 1\nOn -> On + M @ 3\nM -> @ 1\n-> Y ; 0.5 + M", initial={"Off": 1}
)


def test_a_filter_can_split_its_error_by_source():
    cells = [srn.simulate(GENE, end, observe="Y", rng=1) for end in (4.0, 2.0, 0.5)]
    exact = srn.filter(GENE, cells, times=[1, 3], error_budget=True)
    found = srn.filter(GENE, cells, times=[1, 3], error_budget=True, keep="M", particles=300, rng=1)
    assert exact["marginal_error"].max() < 1e-7
    assert "effective_particles" not in exact
    assert np.isnan(found["marginal_error"][1, 1]).all()
    distance = abs(found["M_pmf"] - exact["M_pmf"]).sum("M_count")[0] / 2
    estimate = found["marginal_error"][0].sum("source")
    assert ((distance < 4 * estimate) & (estimate < 0.1)).all()
    assert "Raise particles" in str(found["advice"][0].item())


def test_a_projected_filter_reports_its_noise():
    path = srn.simulate(GENE, 4.0, observe="Y", rng=1)
    found = srn.filter(GENE, path, times=[1], keep="M", rng=1)
    assert abs(found["loglik"] - srn.loglik(GENE, path)) < 4 * found["loglik_noise"] < 1.2


def test_smoothing_warns_when_few_ancestors_are_left():
    # The particles never forget their own start, so no two lines of descent can cross.
    net = srn.Network(
        "-> A ; 4 + 0 * X\nA -> @ 1\nA -> A + Y @ 1", initial={"X": stats.poisson(1e6)}
    )
    path, solver = srn.simulate(net, 60.0, observe="Y", rng=1), {"method": "pf", "guide": False}
    with pytest.warns(srn.AccuracyWarning, match="distinct particles.*Raise particles"):
        found = srn.smooth(net, path, times=[0, 60], particles=20, rng=1, **solver)
    assert found["effective_particles"][0] < 50 < found["effective_particles"][1]


@pytest.mark.parametrize(
    "keywords",
    [{"draws": 10**12}, {"times": np.linspace(0, 1, 10**6), "method": "pf", "particles": 10**6}],
)
def test_states_too_large_for_memory_are_refused_early(keywords):
    net, path = srn.Network("-> A @ 1\nA -> B @ 1"), srn.Trajectory([0, 1], counts={"B": [0, 1]})
    with pytest.raises(srn.InputError, match="GB, too much"):
        srn.smooth(net, path, **keywords)
