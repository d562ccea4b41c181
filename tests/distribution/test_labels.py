"""Whatever has labels is matched by them, or refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr

import pymc_srn as srn
from pymc_srn.distribution.packing import read_labelled
from tests.support.helpers import ARRIVALS, PYTHON, QUEUE, arrivals, draw, fitted, logp, value

QUIET = {"progressbar": False, "rng": 1}
QUICK = {"compile_kwargs": {"mode": PYTHON}, "progressbar": False}
# With no jumps, a cell's log-likelihood is minus its rate times its length.
CELLS = {"a": arrivals([], 1), "b": arrivals([], 10), "c": arrivals([], 100)}
RATES, ROTATED = {"b": 2.0, "c": 3.0, "a": 1.0}, ["b", "c", "a"]
EXPECTED = [-1, -20, -300]
SERIES = pd.Series(RATES).rename_axis("cell")


def process(rate, observed=CELLS, **keywords):
    return srn.ReactionProcess("y", ARRIVALS, rates={"k": rate}, observed=observed, **keywords)


@pytest.mark.parametrize(
    "rate",
    [
        RATES,
        SERIES,
        SERIES.to_xarray(),
        [1.0, 2.0, 3.0],
        pd.Series([1.0, 2.0, 3.0]),
        srn.Schedule([0, 500], [SERIES, 7.0]),
        srn.Schedule([0, 500], pd.DataFrame([RATES, RATES])),
        srn.Schedule([0, 500], SERIES.to_xarray().expand_dims(time=2, axis=1)),
    ],
)
def test_each_cell_gets_its_own_rate(rate):
    np.testing.assert_allclose(srn.loglik(ARRIVALS, CELLS, {"k": rate}), EXPECTED)
    with pm.Model() as model:
        process(rate)
    np.testing.assert_allclose(logp(model), EXPECTED)


@pytest.mark.parametrize(
    ("keys", "coords"),
    [
        ([7, 8, 9], ["8", "9", "7"]),
        (["7", "8", "9"], np.array([8, 9, 7])),
        (
            pd.date_range("2020-01-01", periods=3),
            np.array(["2020-01-02", "2020-01-03", "2020-01-01"], "M8[ns]"),
        ),
    ],
)
def test_labels_match_whatever_their_type(keys, coords):
    with pm.Model(coords={"cell": coords}) as model:
        process([2.0, 3.0, 1.0], dict(zip(keys, CELLS.values(), strict=True)), dims="cell")
    np.testing.assert_allclose(logp(model), [-20, -300, -1])


@pytest.mark.parametrize("coords", [list("xyz"), [0, 1, 2], list("aab")])
def test_coordinates_that_are_not_the_cells_are_refused(coords):
    with pm.Model(coords={"cell": coords}), pytest.raises(srn.InputError, match="same labels"):
        process(1.0, dims="cell")


@pytest.mark.parametrize(
    "rate",
    [
        lambda k: k,
        lambda k: pm.math.exp(pm.math.log(k) + np.zeros(3)),
        lambda k: pm.Deterministic("same", k),
        lambda k: srn.Schedule([0, 500], k * np.ones((2, 1))),
        lambda k: dict(zip(ROTATED, [k[0], k[1], k[2]], strict=True)),
        lambda k: k[[2, 0, 1]],
    ],
)
def test_a_variable_along_another_dimension_is_matched_by_its_coordinates(rate):
    with pm.Model(coords={"well": ROTATED}) as model:
        process(rate(pm.Gamma("k", 2, 1, dims="well")))
    np.testing.assert_allclose(logp(model, k=[2.0, 3.0, 1.0]), EXPECTED)


def test_a_variable_of_pymc_dims_is_matched_too():
    with pm.Model(coords={"well": ROTATED}) as model:
        process(2 * pmd.Data("k", np.array([1.0, 1.5, 0.5]), dims="well"))
    np.testing.assert_allclose(logp(model), EXPECTED)


def test_variables_of_other_cells_or_of_two_orders_are_refused():
    with pm.Model(coords={"cell": list(CELLS), "well": ROTATED, "gene": list("xyz")}):
        cell, well, gene = (pm.Gamma(f"k_{d}", 2, 1, dims=d) for d in ("cell", "well", "gene"))
        with pytest.raises(srn.InputError, match=r"'x' is not both in the rate 'k' \(along 'gene'"):
            process(gene, dims="cell")
        with pytest.raises(srn.InputError, match="mixes them"):
            process(cell * well, dims="cell")
        data = pm.Data("data", srn.pack(CELLS), dims=("well", "row", "column"))
        with pytest.raises(srn.InputError, match="Give dims='well'"):
            process(cell, data, observe="M", dims="cell")


def test_ends_and_records_to_imitate_are_matched():
    with pm.Model(coords={"cell": list("abc")}):
        ended = process(0.0, None, observe="M", t_end=SERIES, dims="cell")
    with pm.Model(coords={"cell": ROTATED}):
        imitated = process(0.0, None, observe=CELLS, dims="cell")
    assert draw(ended)[:, -1, 0].tolist() == [1, 2, 3]
    assert draw(imitated)[:, -1, 0].tolist() == [10, 100, 1]
    ends, draws = {"c": 300, "a": 101, "b": 200}, xr.Dataset({"k": (("chain", "draw"), [[0.1]])})
    [futures] = srn.forecast(draws, ends, model=fitted(ARRIVALS, CELLS), **QUIET)
    assert {label: path.t_end for label, path in futures.items()} == ends


@pytest.mark.parametrize(
    "use",
    [
        lambda model, draws: model.logp(),
        lambda model, draws: srn.event_terms(draws, model=model, **QUIET),
        lambda model, draws: pm.sample_posterior_predictive(draws, model=model, **QUICK),
    ],
)
def test_new_coordinates_cannot_relabel_constant_records(use):
    with pm.Model(coords={"cell": list(CELLS)}) as model:
        process(pm.Gamma("k", 2, 1) * pm.Data("dose", [1.0, 2, 3], dims="cell"), dims="cell")
        pm.set_data({"dose": [2.0, 3, 1]}, coords={"cell": ROTATED})
    with pytest.raises(srn.InputError, match="coordinates of 'cell' no longer match"):
        use(model, xr.Dataset({"k": (("chain", "draw"), [[1.0]])}))


def test_data_and_their_coordinates_may_change_together():
    with pm.Model(coords={"cell": ["p", "q"]}) as model:
        data = pm.Data("data", srn.pack([CELLS["a"]] * 2), dims=("cell", "row", "column"))
        process(pm.Gamma("k", 2, 1, dims="cell"), data, observe="M", dims="cell")
        pm.set_data({"data": srn.pack(CELLS)}, coords={"cell": list(CELLS)})
    draws = SERIES.to_xarray().expand_dims(["chain", "draw"]).to_dataset(name="k")
    terms = srn.event_terms(draws, model=model, **QUIET)
    np.testing.assert_allclose(terms["loglik"][0, 0], EXPECTED)
    assert terms["cell"].values.tolist() == list(CELLS)


class TestPosteriors:
    values = np.add.outer([1.0, 2.0, 3.0], [0, 5, 9])[None, None]
    draws = xr.Dataset(
        {"k": (("chain", "draw", "cell", "gene"), values)},
        {"cell": list(CELLS), "gene": list("xyz")},
    )

    @pytest.fixture
    def model(self):
        with pm.Model(coords={"cell": list(CELLS), "gene": list("xyz")}) as model:
            process(pm.Gamma("k", 2, 1, dims=("cell", "gene"))[:, 0], dims="cell")
        return model

    @pytest.mark.parametrize(
        "change",
        [
            lambda d: d.sel(cell=ROTATED, gene=list("zyx")),
            lambda d: d.transpose("gene", "draw", "cell", "chain"),
            lambda d: d.rename(cell="well").sel(well=ROTATED),
            lambda d: d.drop_vars(["cell", "gene"]),
            lambda d: d.rename(cell="k_dim_0").assign_coords(k_dim_0=range(3)),
        ],
    )
    def test_any_layout_gives_the_same_terms(self, model, change):
        terms = srn.event_terms(change(self.draws), model=model, **QUIET)
        np.testing.assert_allclose(terms["loglik"][0, 0], EXPECTED)

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (lambda d: d.sel(cell=["b"]), "'a' is not both"),
            (lambda d: d.sel(cell="b"), "has the shape"),
            (lambda d: d.drop_vars("cell").isel(cell=[1]), "has the shape"),
            (lambda d: d.assign_coords(cell=list("pqr")), "'p' is not both"),
            (lambda d: d * np.nan, "'k' is nan"),
            (lambda d: d.isel(draw=[]), "result of sampling"),
        ],
    )
    def test_one_that_does_not_fit_is_refused(self, model, change, message):
        with pytest.raises(srn.InputError, match=message):
            srn.forecast(change(self.draws), 101, model=model, **QUIET)


def test_a_reordered_posterior_of_numbered_cells_gives_the_same_hidden_states():
    with pm.Model() as model:
        rates, cells = {"k": pm.Gamma("k", 2, 1, shape=2)}, [arrivals([1.0], 2, "B")] * 2
        srn.ReactionProcess("y", QUEUE, rates=rates, observed=cells)
    draws = xr.Dataset({"k": (("chain", "draw", "k_dim_0"), [[[9, 1.0]]])}, {"k_dim_0": [1, 0]})
    hidden = srn.hidden_states(draws, model=model, times=[2], **QUIET)
    means = (hidden["A_pmf"] @ hidden["A_count"]).values.ravel()
    np.testing.assert_allclose(means, np.array([1, 9]) * (1 - np.exp(-2)), rtol=1e-5)


@pytest.mark.parametrize("dims", [("y_cell", "y_row", "y_column"), ("well", "step", "what")])
def test_unpack_reads_cells_and_columns_in_any_order(dims):
    def cell(end):
        watched = srn.Trajectory([0, 1, 2], counts={"A": [0, 1, 1], "B": [5, 5, 4]}, t_end=end)
        return srn.Snapshots([1.5], counts={"C": [7]}, watched=watched)

    cells, (of_cells, _, of_columns) = {"p": cell(3), "q": cell(4)}, dims
    coords = {of_cells: list(cells), of_columns: ["time", "A", "B", "C (exact reading)"]}
    array = xr.DataArray(srn.pack(cells), coords, dims, name="y")
    shuffled = array.isel({of_cells: [1, 0], of_columns: [3, 2, 0, 1]})
    assert srn.unpack(shuffled) == srn.unpack(shuffled.T) == cells
    assert srn.unpack(shuffled, observe=cells) == cells
    assert read_labelled(array.sel({of_cells: "q"}))[1] == ["q"]
    assert srn.unpack(array.isel({of_columns: [2, 0]}))["p"].counts["B"][-1] == 4
    with pytest.raises(srn.InputError, match="all its rows"):
        srn.unpack(array.isel({dims[1]: -1}))


def test_unpack_lists_one_chain_after_another_whatever_the_layout():
    ends = np.array([[1.0, 2.0], [3.0, 4.0]])
    values = ends[..., None, None, None] * np.array([[[0, 0], [1, 0]]])
    dims = ("chain", "draw", "y_cell", "y_row", "y_column")
    array = xr.DataArray(values, {"y_column": ["time", "M"]}, dims)
    assert [path.t_end for path in srn.unpack(array.T)] == [1, 2, 3, 4]


def test_a_distribution_alone_matches_its_rates_to_its_records():
    dist = srn.ReactionProcess.dist(ARRIVALS, rates={"k": SERIES}, observe=CELLS)
    np.testing.assert_allclose(value(pm.logp(dist, srn.pack(CELLS))), EXPECTED)
