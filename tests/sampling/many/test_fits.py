"""Independent fits along a dimension, against conjugate posteriors and the reference genes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import gammaln

import pymc_srn as srn
from pymc_srn.sampling.many import fits, together

POISSON = srn.Network("-> M @ k \n M -> @ 1", stationary=True)
COUNTS = {"a": [0, 1, 0], "b": [5, 9, 4, 7], "c": [40, 52]}
QUIET = {"random_seed": 1, "quiet": True, "chains": 2}


def genes(counts=COUNTS, rate=lambda k: k, net=POISSON, **solver):
    with pm.Model(coords={"gene": list(counts)}) as model:
        k = pm.Gamma("k", 2, 0.1, dims="gene")
        data = {name: srn.Population(0, {"M": own}) for name, own in counts.items()}
        srn.ReactionProcess("y", net, rates={"k": rate(k)}, observed=data, dims="gene", **solver)
    return model


def assert_conjugate(idata, gene):
    counts = np.array(COUNTS[gene])
    shape, rate = 2 + counts.sum(), 0.1 + len(counts)
    draws, law = idata.posterior["k"].sel(gene=gene).values, stats.gamma(shape, scale=1 / rate)
    assert stats.kstest(draws.ravel(), law.cdf).statistic < 0.05
    evidence = gammaln(shape) - shape * np.log(rate) + 2 * np.log(0.1) - gammaln(counts + 1).sum()
    assert idata.evidence["log_evidence"].sel(gene=gene) == pytest.approx(evidence, abs=0.05)


def test_each_gene_has_its_posterior_and_its_evidence_however_the_work_is_shared(monkeypatch):
    idata = srn.sample(model=genes(), by="gene", **QUIET)
    for gene in COUNTS:
        assert_conjugate(idata, gene)
    assert idata.posterior.attrs["reliable"] == 1 and idata.sample_stats["reliable"].all()
    monkeypatch.setattr(together, "_AT_ONCE", 1)
    again = srn.sample(model=genes(threads=2), by="gene", **QUIET)
    np.testing.assert_allclose(again.posterior["k"], idata.posterior["k"])


@pytest.mark.slow
@pytest.mark.longest
def test_a_cluster_shares_the_fits(tmp_path):
    from distributed import Client

    cluster = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    cluster |= {"dashboard_address": None, "local_directory": str(tmp_path)}
    cluster["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(**cluster) as client:
        apart = srn.sample(model=genes(client=client), by="gene", **QUIET)
        whole = srn.sample(model=genes(client=client), **QUIET)
    assert_conjugate(apart, "b")
    total = apart.evidence["log_evidence"].sum().item()
    assert whole.evidence["log_evidence"].item() == pytest.approx(total, abs=0.1)


def test_cells_are_traced_to_their_channel_without_any_dimension():
    rng, channel = np.random.default_rng(1), np.array([1, 0, 1, 2, 0])
    net = srn.Network("-> M @ k")
    paths = srn.simulate(net, 5, rates={"k": 1.0 + channel}, cells=5, rng=rng)
    with pm.Model(coords={"channel": range(3)}):
        k = pm.Gamma("k", 2, 1, dims="channel")
        srn.ReactionProcess("y", net, rates={"k": k[channel]}, observed=paths)
        modes = srn.find_modes(by="channel", rng=1, progressbar=False).isel(mode=0)
    shape = 2 + np.bincount(channel, [path.counts["M"][-1] for path in paths])
    expected = shape / (1 + 5 * np.bincount(channel))
    np.testing.assert_allclose(modes["k"], expected, rtol=1e-4)
    np.testing.assert_allclose(modes["k_sd"], expected / shape**0.5, rtol=1e-3)
    assert modes["is_peak"].all()


def test_a_fit_that_fails_is_marked_and_loses_no_other():
    model = genes(rate=lambda k: k * np.array([1, 0, 1]))
    with pytest.warns(srn.AccuracyWarning, match="1 of its 3 fits failed.*For 'b', its density"):
        idata = srn.sample(model=model, by="gene", **QUIET)
    assert idata.sample_stats["reliable"].values.tolist() == [1, 0, 1]
    assert idata.posterior["k"].sel(gene="b").isnull().all()
    assert idata.posterior.attrs["reliable"] == 0
    assert_conjugate(idata, "c")


def test_an_interrupt_keeps_the_fits_that_have_ended(monkeypatch):
    def report(ended):
        if ended.results:
            raise KeyboardInterrupt

    monkeypatch.setattr(together, "_AT_ONCE", 1)
    monkeypatch.setattr(together._Ended, "report", report)
    with pytest.warns(srn.AccuracyWarning, match="2 of its 3.*interrupted"):
        idata = srn.sample(model=genes(threads=1), by="gene", **QUIET)
    assert_conjugate(idata, "a")


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        (lambda k: k * pm.LogNormal("depth"), {}, "'depth' is shared"),
        (lambda k: k / k.mean(), {}, "'y' depends on several labels of 'gene', through 'k'"),
        (lambda k: k * pm.Poisson("n", 3, dims="gene"), {}, "'n' is not"),
        (lambda k: k, {"tune": 100}, "cannot use tune="),
        (lambda k: k, {"by": "genes"}, "Did you mean 'gene'"),
    ],
)
def test_a_model_that_does_not_separate_is_refused(rate, options, message):
    with pytest.raises(srn.InputError, match=message):
        srn.sample(model=genes(rate=rate), **{"by": "gene"} | options | QUIET)


@pytest.mark.slow
def test_the_reference_genes_have_their_means_and_evidence(shared_data):
    case = json.loads((Path(__file__).parents[2] / "cases" / "genes.json").read_text())
    net = srn.Network("\n".join(case["network"]), initial=case["initial"], stationary=True)
    every = srn.read_populations(shared_data / "txburst" / "counts_mesc_c57.csv.gz", species="M")
    with pm.Model(coords={"gene": list(case["genes"])}):
        medians = {"k_on": 1, "k_off": 10, "k_syn": 40}
        rates = {
            name: pm.LogNormal(name, np.log(x), 1.5, dims="gene") for name, x in medians.items()
        }
        data = {name: every[name] for name in case["genes"]}
        srn.ReactionProcess("y", net, rates=rates, observed=data, dims="gene")
        idata = srn.sample(by="gene", **QUIET)
    for gene, known in case["genes"].items():
        means = [np.log(idata.posterior[name].sel(gene=gene)).mean() for name in rates]
        assert np.all(np.abs(np.subtract(means, known["mean"])) < 0.2 * np.array(known["sd"])), gene
        found = idata.evidence["log_evidence"].sel(gene=gene)
        assert found == pytest.approx(known["log_evidence"], abs=0.1), gene


@pytest.mark.slow
def test_a_fit_along_a_bent_ridge_is_right_or_is_marked(monkeypatch):
    """Only the sum of two rates is seen, and more cells make their ridge thinner."""
    monkeypatch.setattr(fits, "SETTINGS", replace(fits.SETTINGS, total_effective=0))
    net, cells = srn.Network("-> M @ a + b \n M -> @ 1", stationary=True), [2, 2, 2, 2, 100, 1000]
    with pm.Model(coords={"gene": range(len(cells))}):
        rates = {name: pm.LogNormal(name, 0, 2, dims="gene") for name in "ab"}
        data = [srn.Population(0, {"M": np.full(size, 4)}) for size in cells]
        srn.ReactionProcess("y", net, rates=rates, observed=data, dims="gene")
        with pytest.warns(srn.AccuracyWarning, match="fits failed"):
            idata = srn.sample(by="gene", **QUIET)
    is_reliable = idata.sample_stats["reliable"].values == 1
    assert is_reliable[:4].sum() >= 3 and not is_reliable[4:].any()
    x, y = np.meshgrid(*[np.linspace(-9, 4, 400)] * 2)
    total = np.exp(x) + np.exp(y)
    weights = total**8 * np.exp(-2 * total - (x**2 + y**2) / 8)
    mean = np.average(x, weights=weights)
    sd = np.average((x - mean) ** 2, weights=weights) ** 0.5
    logs = np.log(idata.posterior["a"].isel(gene=is_reliable))
    np.testing.assert_allclose(logs.mean(("chain", "draw")), mean, atol=0.2 * sd)
    np.testing.assert_allclose(logs.std(("chain", "draw")), sd, rtol=0.2)
