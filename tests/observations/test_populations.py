import gzip
import io
import pickle
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse

import pymc_srn as srn

COUNTS = np.array([[3, 0, np.nan], [1, 7, 2]])
FRAME = pd.DataFrame(COUNTS, ["Sox2", "Nanog"], list("abc"))
GENES = {name: srn.Population(0, {"M": row.values}) for name, row in FRAME.iterrows()}


def test_individuals_keep_their_order_and_survive_packing_and_pickling():
    cells = srn.Population([2, 1, 2], {"M": [5, None, 7]}, covariates={"depth": [1, 2, 3]})
    assert cells.times.tolist() == [2, 1, 2] and cells.covariates["depth"].tolist() == [1, 2, 3]
    assert len(cells) == 3 and list(cells.covariates) == ["depth"]
    assert srn.unpack(srn.pack(cells), observe=cells) == pickle.loads(pickle.dumps(cells)) == cells
    assert cells != srn.Population([2, 1, 2], {"M": [5, None, 8]}, covariates=cells.covariates)


def test_populations_and_other_records_are_not_mixed():
    with pytest.raises(srn.InputError, match="'a' is a Population, and 'b' is not"):
        srn.pack({"a": GENES["Sox2"], "b": srn.Snapshots([1], {"M": [1]})})


def test_draws_are_independent_individuals_that_can_be_saved_and_plotted(tmp_path):
    net = srn.Network("-> M @ k \n M -> @ 1", stationary=True)
    noise, capture = {"M": lambda n, capture: pm.Binomial.dist(n, capture)}, np.tile([0.2, 1], 200)
    like = srn.Population(0, {"M": np.ones(400)}, noise=noise, covariates={"capture": capture})
    with pm.Model():
        srn.ReactionProcess("y", net, rates={"k": [10, 30]}, observed={"a": like, "b": like})
        pm.sample_prior_predictive(5, random_seed=1).to_netcdf(tmp_path / "draws.nc")
    idata = az.from_netcdf(tmp_path / "draws.nc")
    drawn = srn.unpack(idata.prior_predictive["y"])
    for gene, mean in (("a", 10), ("b", 30)):
        counts = np.array([own[gene].counts["M"] for own in drawn]).reshape(-1, 2)
        np.testing.assert_allclose(counts.mean(axis=0), [0.2 * mean, mean], rtol=0.1)
        np.testing.assert_allclose(counts.var(axis=0), [0.2 * mean, mean], rtol=0.2)
    ax = srn.plot_predictive(idata, group="prior_predictive", cell="a")
    assert ax.patches[0].get_data().values.sum() == ax.patches[0].get_data().values.max() == 400


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (FRAME, {}),
        (FRAME.T, {"genes": "columns"}),
        (FRAME.reset_index(), {}),
        (FRAME.astype("Int64"), {}),
        (SimpleNamespace(X=COUNTS.T, obs_names=FRAME.columns, var_names=FRAME.index), {}),
        ("gene,a,b,c\nSox2,3,0,\nNanog,1,7,2", {}),
        ("# raw counts\n;1;2;3\r\nSox2;3,0;0;NA\r\nNanog;1;7;2\r\n", {}),
        ('"a"\t"b"\t"c"\n"Sox2"\t3\t0\tNA\n"Nanog"\t1\t7\t2', {}),
        ("cell,Sox2,Nanog\na,3,1\nb,0,7\nc,,2", {"genes": "columns"}),
    ],
)
def test_every_form_of_a_matrix_gives_the_same_genes(table, options):
    table = io.BytesIO(gzip.compress(table.encode())) if isinstance(table, str) else table
    assert srn.read_populations(table, "M", **options) == GENES


def test_a_sparse_matrix_has_zeros_and_numbered_genes():
    found = srn.read_populations(sparse.csr_array([[0, 2], [5, 0]]), species="M")
    assert {gene: own.counts["M"].tolist() for gene, own in found.items()} == {0: [0, 2], 1: [5, 0]}


def test_tables_and_covariates_are_matched_by_label():
    depth = pd.Series([0.3, 0.2, 0.1], list("cba"))
    tables = {"U": FRAME, "S": 2 * FRAME.iloc[::-1, ::-1]}
    gene = srn.read_populations(tables, covariates={"depth": depth})["Nanog"]
    assert gene.counts["S"].tolist() == [2, 14, 4]
    assert gene.covariates["depth"].tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FRAME / 2, {}, "gene 'Sox2' in the cell 'a' is fractional: 1.5. Give raw counts"),
        (-FRAME.T, {"genes": "columns"}, "gene 'Sox2' in the cell 'a' is negative"),
        (pd.concat([FRAME, FRAME]), {}, "'Sox2' appears twice"),
        (FRAME.assign(Total=FRAME.sum(axis=1)), {}, "'Total' seems to sum up"),
        (io.StringIO("gene,a,b\nx,1,2\ny,oops,2"), {}, "'a' at line 3 .* 'oops'"),
        (FRAME, {"covariates": {"depth": [1, 2]}}, "2 entries, for 3 cells"),
        (FRAME, {"layer": "raw"}, "AnnData"),
        (np.arange(3), {}, "Give a matrix"),
    ],
)
def test_a_faulty_matrix_is_refused_with_the_place(table, options, message):
    with pytest.raises(srn.InputError, match=message):
        srn.read_populations(table, "M", **options)
