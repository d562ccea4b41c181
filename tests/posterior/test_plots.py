import io
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from scipy import stats

import pymc_srn as srn
from pymc_srn.posterior.drawing import shade
from tests.support.helpers import arrivals

PATH = arrivals([1.0, 3.0], 4.0)


@pytest.fixture
def ax():
    return Figure().subplots()


def hidden(means=(10, 20)):
    pmf = stats.poisson.pmf(np.arange(60), np.array(means)[..., None])
    dims = ("cell", "time", "A_count")[-pmf.ndim :]
    return xr.Dataset({"A_pmf": (dims, pmf)}, {"time": [0.0, 1.0], "A_count": np.arange(60)})


def predictive(data, draws, label="M"):
    def labelled(values, dims):
        return xr.Dataset(
            {"y": ((*dims, "cell", "row", "column"), values)}, {"column": ["time", label]}
        )

    return SimpleNamespace(
        observed_data=labelled(srn.pack(data), ()),
        posterior_predictive=labelled([[srn.pack(draw) for draw in draws]], ("chain", "draw")),
    )


def extent(band):
    heights = np.concatenate([path.vertices[:, 1] for path in band.get_paths()])
    return heights.min(), heights.max()


def test_a_trajectory_is_drawn_as_steps_to_its_end(ax):
    assert srn.plot_trajectory([PATH, PATH], ax=ax) is ax
    first, second = ax.lines
    assert first.get_xydata().tolist() == [[0, 0], [1, 1], [3, 2], [4, 2]]
    assert (first.get_drawstyle(), first.get_color()) == ("steps-post", second.get_color())


def test_readings_are_drawn_as_points_on_new_axes():
    ax = srn.plot_trajectory(srn.Snapshots([1, 2], counts={"M": [5, 7]}))
    plt.close(ax.figure)
    assert ax.lines[0].get_xydata()[1:].tolist() == [[1, 5], [2, 7]]
    assert ax.lines[0].get_linestyle() == "None"


def test_bands_hold_the_central_intervals_and_the_truth_is_on_top(ax):
    srn.plot_hidden(hidden(), truth=arrivals([0.5], 1, "A"), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [10, 20])
    assert extent(ax.collections[0]) == (stats.poisson.ppf(0.05, 10), stats.poisson.ppf(0.95, 20))
    assert ax.lines[1].get_xdata().tolist() == [0, 0.5, 1]


def test_a_heat_map_shows_the_chosen_cell_where_it_has_mass(ax):
    srn.plot_hidden(hidden([[1, 1], [30, 30]]), "A", cell=1, kind="heatmap", ax=ax)
    low, high = stats.poisson.ppf([0.001, 0.999], 30)
    assert ax.get_ylim() == (low - 0.5, high + 0.5)


def test_a_predictive_check_spans_the_draws(ax):
    draws = [arrivals([1.0, 2.0, 3.0], 4.0)] * 5 + [
        srn.Trajectory([0, 1, 2, 3, 4], counts={"M": [0] * 5})
    ] * 5
    srn.plot_predictive(predictive(PATH, draws), ax=ax)
    assert extent(ax.collections[0]) == (0, 3)
    assert ax.lines[0].get_ydata().tolist() == [0, 1, 2, 2]


def test_many_cells_are_checked_by_their_cumulative_distribution(ax):
    def cells(*readings):
        return [srn.Snapshots([1], counts={"M": [reading]}) for reading in readings]

    idata = predictive(cells(0, 0, 0, 8), [cells(0, 4, 4, 8)] * 3, "M (exact reading)")
    srn.plot_predictive(idata, ax=ax)
    assert set(ax.lines[0].get_ydata()) == {0.75, 1}
    assert extent(ax.collections[0]) == (0.25, 1)


def test_a_cell_and_its_truth_are_found_by_label_in_any_layout(ax):
    laws = hidden([[1, 2], [30, 40]]).assign_coords(cell=["7", "3"])
    truth = {3: arrivals([0.25], 1, "A"), 7: arrivals([0.75], 1, "A")}
    shuffled = laws.isel(time=[1, 0], A_count=slice(None, None, -1)).transpose(
        "A_count", "time", ...
    )
    for given in (shuffled, laws.sel(cell="3")):
        ax.clear()
        srn.plot_hidden(given, cell=3, truth=truth, ax=ax)
        mean, true = ax.lines
        np.testing.assert_allclose(mean.get_ydata(), [30, 40], rtol=0.01)
        assert true.get_xdata().tolist() == [0, 0.25, 1]
    with pytest.raises(srn.InputError, match="Unknown cell '7'"):
        srn.plot_hidden(laws.sel(cell="3"), cell="7", ax=ax)


def test_predictive_draws_are_matched_to_the_data_by_cell(ax):
    cells = [arrivals([], 4.0), PATH]
    idata = predictive(cells, [cells] * 2)
    idata.posterior_predictive = idata.posterior_predictive.assign_coords(cell=[0, 1]).sel(cell=[1])
    srn.plot_predictive(idata, cell=1, ax=ax)
    assert extent(ax.collections[0]) == (0, 2)
    with pytest.raises(srn.InputError, match="cell 0 is not both"):
        srn.plot_predictive(idata, ax=ax)


@pytest.mark.parametrize("name", ["_M", r"$\nothing$", r"a\$b$"])
def test_names_are_shown_as_they_are(name):
    def shown(plot, *arguments):
        svg = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            plot(*arguments, ax=Figure().subplots()).figure.savefig(svg, format="svg")
        return svg.getvalue()

    both = srn.Trajectory([0, 1], counts={name: [0, 1], "P": [0, 0]})
    assert f">{name}<" in shown(srn.plot_trajectory, both)
    laws = hidden().rename(A_pmf=f"{name}_pmf", A_count=f"{name}_count")
    assert f">{name}<" in shown(srn.plot_hidden, laws)
    idata = predictive([PATH] * 2, [[PATH] * 2], name)
    assert f">{name} at the end<" in shown(srn.plot_predictive, idata)


@pytest.mark.parametrize(("power", "is_inside"), [(1, True), (2, False)])
def test_residuals_leave_the_limits_unless_they_are_uniform(ax, power, is_inside):
    values = np.append(np.random.default_rng(0).random(200) ** power, np.nan)
    srn.plot_residuals(xr.Dataset({"residual": (("draw", "event"), [values])}), ax=ax)
    limit = extent(ax.collections[-1])[1]
    assert limit == pytest.approx(1.36 / np.sqrt(200), rel=0.02)
    assert (np.abs(ax.lines[0].get_ydata()).max() < limit) == is_inside


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda: srn.plot_trajectory(PATH, "m"), "Did you mean 'M'"),
        (lambda: srn.plot_hidden(hidden(), "a"), "Did you mean 'A'"),
        (lambda: srn.plot_hidden(hidden(), kind="heat"), "Did you mean 'heatmap'"),
        (lambda: srn.plot_hidden(hidden([[1, 1], [2, 2]])), "Give cell"),
        (lambda: srn.plot_hidden(SimpleNamespace()), "no group 'hidden_states'"),
        (lambda: srn.plot_predictive(SimpleNamespace()), "pm.sample_posterior_predictive"),
        (lambda: srn.plot_residuals(hidden()), "event_terms"),
    ],
)
def test_bad_input_is_refused_with_its_cause(plot, message):
    with pytest.raises(srn.InputError, match=message):
        plot()


def test_the_legend_of_bars_keeps_the_shades_of_their_bands():
    ax = plt.subplots()[1]
    shade(ax, np.arange(3.0), lambda q: np.full(3, q), "C0", bars=True)
    srn.plot_trajectory(srn.Trajectory([0, 1], counts={"A": [0, 1], "B": [0, 1]}), ax=ax)
    wide, narrow, *lines = (
        to_rgba(own.get_color(), own.get_alpha())[3] for own in ax.get_legend().legend_handles
    )
    assert max(wide, narrow) < 1 and lines == [1, 1]
