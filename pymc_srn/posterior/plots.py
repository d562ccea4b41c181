"""Pictures of records and results. Each takes Matplotlib axes, or makes them, and returns them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import stats

from pymc_srn.arguments import CellOrder, label_order, species_names
from pymc_srn.distribution.packing import is_labelled, read_labelled, same_times
from pymc_srn.errors import InputError
from pymc_srn.network.members import standard_name
from pymc_srn.observations.panels import ENTRIES, STATE, Panel, code_of
from pymc_srn.observations.populations import INDIVIDUAL
from pymc_srn.observations.records import Columns, Records, as_records
from pymc_srn.posterior.drawing import axes_or_new, choose, place_of, shade
from pymc_srn.posterior.prediction import OBSERVED, READING
from pymc_srn.problem.indexed_results import with_members

_DRAWS = 500  # enough for a band
_BARS = 40  # of a histogram, at most
_SHOWN = "\N{ZERO WIDTH SPACE}"  # goes before an underscore, which would hide a legend's entry


def plot_trajectory(
    records: Any,
    species: str | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw watched counts as steps, and readings as points.

    Parameters
    ----------
    records : Trajectory, Snapshots, or a list or dict of them
        Many records, such as cells or forecasts, are drawn faintly over one another.
    species : str or list of str, optional
        By default all.
    ax : matplotlib.axes.Axes, optional
    **style
        Passed to `matplotlib.axes.Axes.plot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.plot_trajectory(srn.Trajectory([0, 1, 2], counts={"M": [0, 1, 0]})).get_ylabel()
    'M'
    """
    cells = as_records(records)
    if panel := cells.columns.panel:
        return _draw_states(axes_or_new(ax), cells, panel, style)
    known = cells.observed + cells.measured
    names = known if species is None else species_names("species", species)
    names = tuple(x for n in names for x in [k for k in known if k.startswith(f"{n}[")] or [n])
    for name in names:
        choose("species", name, known)
    ax = axes_or_new(ax)
    for name in names:
        label = _SHOWN * name.startswith("_") + _literal(name)
        _draw(ax, cells, name, {"label": label, "alpha": max(0.1, len(cells) ** -0.5)} | style)
    return _finish(ax, names[0] if len(names) == 1 else "count", legend=len(names) > 1)


def plot_hidden(
    idata: Any,
    species: str | None = None,
    *,
    kind: str = "bands",
    truth: Any = None,
    cell: Hashable | None = None,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the law of a hidden species over time.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of `sample`, `hidden_states`, `predict`, `filter`, `smooth` or `solve_cme`.
    species : str, optional
        A species or a definition. Needed if there are several.
    kind : {"bands", "heatmap"}
        The mean with central 50% and 90% intervals, or the probability of every count. For a
        species that is 0 or 1, the mean is the probability of 1, and has no bands.
    truth : Trajectory, or a list or dict of them, optional
        The true counts, to draw on top. Of several cells' records, the chosen cell's is drawn.
    cell : optional
        The cell's label, if there are several.
    var_name : str, optional
        The `ReactionProcess`, if the result holds several.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("A -> B @ 0.3", initial={"A": 20})
    >>> truth = srn.simulate(net, 5, rng=1)
    >>> seen = srn.simulate(net, 5, observe="B", rng=1)
    >>> srn.plot_hidden(srn.smooth(net, seen), "A", truth=truth).get_ylabel()
    'A'
    """
    choose("kind", kind, ("bands", "heatmap"))
    remedy = "Use pymc_srn.sample(), or plot the result of hidden_states(idata)."
    dataset = idata if isinstance(idata, xr.Dataset) else _group(idata, "hidden_states", remedy)
    prefix = "" if var_name is None or "time" in dataset.dims else f"{var_name}_"
    dataset, species = with_members(dataset), standard_name(species)
    if members := _members(dataset, prefix, species):
        if kind == "heatmap":
            raise InputError(f"A heatmap shows one member of {species!r}, such as {members[0]!r}.")
        ax = axes_or_new(ax)
        for member in members:
            plot_hidden(dataset, member, truth=truth, cell=cell, var_name=var_name, ax=ax)
        means = [line for line in ax.lines if line.get_label() == "mean"][-len(members) :]
        ax.legend(means, map(_literal, members))
        ax.set_ylabel(_literal(str(species)))
        return ax
    known = [str(name)[: -len("_pmf")] for name in dataset if str(name).endswith("_pmf")]
    known = [name for name in known if f"{name}_count" in dataset[f"{name}_pmf"].dims]
    # A definition, and all that is predicted, has draws and no law.
    drawn = [str(name) for name, x in dataset.items() if "draw" in x.dims and name not in known]
    drawn = [name for name in drawn if str(dataset[name].dims[-1]).endswith("time")]
    choices = [*known, *drawn] if species is not None or not known else known
    species = choose(
        "species", species, [n[len(prefix) :] for n in choices if n.startswith(prefix)]
    )
    if prefix + species in drawn:
        if kind == "heatmap":
            raise InputError(f"{species!r} has draws but no law of counts. Give kind='bands'.")
        return _draw_bands(axes_or_new(ax), dataset[prefix + species], species, cell, truth)
    law = dataset[f"{prefix}{species}_pmf"]
    law, truth = _one_cell(law, f"{prefix}{species}_count", cell, truth)
    law = law.dropna(law.dims[0], how="all")
    (times, counts), pmf = (law[dim].values for dim in law.dims), law.values
    ax, below = axes_or_new(ax), np.cumsum(pmf, axis=1)
    is_switch = not pmf[:, counts > 1].any()
    if kind == "heatmap":
        shown = slice(np.argmax(below > 1e-3, 1).min(), np.argmax(below > 1 - 1e-3, 1).max() + 1)
        # A known start has probability 1, and would wash out the rest.
        norm = PowerNorm(0.7, 0, np.quantile(pmf.max(axis=1), 0.9))
        mesh = ax.pcolormesh(times, counts[shown], pmf[:, shown].T, cmap="Blues", norm=norm)
        ax.figure.colorbar(mesh, ax=ax, label="probability", extend="max")
    else:
        [line] = ax.plot(times, pmf @ counts, label="mean")
        if not is_switch:
            shade(ax, times, lambda q: counts[np.argmax(below >= q, axis=1)], line.get_color())
    if truth is not None:
        true = as_records(truth)
        choose("species of truth", species, true.observed + true.measured)
        _draw(ax, true, species, {"color": "black", "linewidth": 0.9, "label": "truth"})
    if is_switch and kind == "bands":
        return _finish(ax, f"P({species} = 1)", whole=False, legend=truth is not None)
    return _finish(ax, species)


def _members(dataset: xr.Dataset, prefix: str, family: str | None) -> list[str]:
    """Return the members that a result holds, if a name is that of a family."""
    names = (str(name).removeprefix(prefix).removesuffix("_pmf") for name in dataset)
    return [n for n in dict.fromkeys(names) if n.startswith(f"{family}[") and n.endswith("]")]


def _draw_bands(
    ax: Axes, draws: xr.DataArray, name: str, cell: Hashable | None, truth: Any = None
) -> Axes:
    """Draw the mean and the bands of some draws over time."""
    samples = [dim for dim in ("chain", "draw") if dim in draws.dims]
    label = f"{str(draws.dims[-1]).removesuffix('time')}sample"
    draws = draws.stack({label: samples}, create_index=False).drop_vars(samples, errors="ignore")
    draws, truth = _one_cell(draws.assign_coords({label: draws[label]}), label, cell, truth)
    draws = draws.dropna(draws.dims[0], how="all")
    times = draws[draws.dims[0]].values
    [line] = ax.plot(times, draws.values.mean(axis=1), label="mean")
    shade(ax, times, lambda q: np.quantile(draws.values, q, axis=1), line.get_color())
    if truth is not None:
        true = as_records(truth)
        choose("species of truth", name, true.observed + true.measured)
        _draw(ax, true, name, {"color": "black", "linewidth": 0.9, "label": "truth"})
    return _finish(ax, name, whole=False)


def _draw_prediction(ax: Axes, future: xr.Dataset, species: Any, cell: Hashable | None) -> Axes:
    """Draw a column's data, and then the bands of its future readings."""
    future, species = with_members(future), standard_name(species)
    known = [str(name).removesuffix(OBSERVED) for name in future if str(name).endswith(OBSERVED)]
    species = choose("species", species, [name for name in known if not name.endswith(ENTRIES)])
    data = future[["observed_time", species + OBSERVED]]
    for dim in set(data["observed_time"].dims) - {"observed_row"}:
        data = data.isel({dim: place_of(cell, CellOrder(data[dim].values).labels or [])})
    ax.plot(data["observed_time"], data[species + OBSERVED], "k.", markersize=4, label="data")
    draws = future[species + READING if species + READING in future else species]
    return _draw_bands(ax, draws, species, cell)


def plot_predictive(
    idata: Any,
    species: str | None = None,
    *,
    group: str = "posterior_predictive",
    cell: Hashable | None = None,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data over the central 50% and 90% intervals of predictive draws.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        With the draws of `pm.sample_posterior_predictive` or `pm.sample_prior_predictive`. Or the
        result of `predict`, whose bands are drawn after the data.
    species : str, optional
        Needed if the data hold several. For a panel it is a state, whose share of the readings is
        drawn over time, leaving out those that are in doubt or in an exact state.
    group : str, default "posterior_predictive"
        Or ``"prior_predictive"``.
    cell : optional
        The label of one cell, to draw over time. Otherwise many cells are drawn together, as the
        cumulative distribution of their readings, or of the counts at which they end. A
        `Population`, or several together, is drawn as a histogram under its fit.
    var_name : str, optional
        The `ReactionProcess`, if there are several.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> net = srn.Network("-> M @ k", rates={"k": 2.0})
    >>> with pm.Model():
    ...     rates = {"k": pm.Gamma("k", 4, 2)}
    ...     y = srn.ReactionProcess("y", net, rates=rates, observed=srn.simulate(net, 5, rng=1))
    ...     idata = pm.sample_prior_predictive(20, random_seed=1)
    >>> srn.plot_predictive(idata, group="prior_predictive").get_ylabel()
    'M'
    """
    if isinstance(idata, xr.Dataset) and "observed_time" in idata:
        return _draw_prediction(axes_or_new(ax), idata, species, cell)
    drawn = _group(idata, group, f"Add it with pm.sample_{group}.")
    var_name = choose("var_name", var_name, [name for name in drawn if is_labelled(drawn[name])])
    observed = _group(idata, "observed_data", "Give the ReactionProcess observed=.")
    data, labels, columns = read_labelled(observed[choose("var_name", var_name, list(observed))])
    draws, drawn_labels, drawn_columns = read_labelled(drawn[var_name])
    if drawn_columns.names != columns.names:
        raise InputError("The draws and the data hold different species. Select the same columns.")
    draws = draws.reshape(-1, *draws.shape[-3:])
    draws = draws[:: -(-len(draws) // _DRAWS)]
    if cell is None:
        draws = draws[:, label_order("the draws", drawn_labels, labels)]
    else:
        data, draws = data[[place_of(cell, labels)]], draws[:, [place_of(cell, drawn_labels)]]
    if not same_times(data, draws[0], columns):
        raise InputError(
            "The draws do not start, end or have their readings when the data do, as can happen "
            "after pm.observe or pm.set_data. Draw from a ReactionProcess that has these data as "
            "observed=."
        )
    if columns.panel and species not in set(columns.measured) - {STATE}:
        return _draw_prevalence(ax, data, draws, columns, species)
    known = [*columns.observed, *columns.measured]
    species = choose("species", species, known)
    column, is_watched, ax = 1 + known.index(species), species in columns.observed, axes_or_new(ax)

    def readings(value: np.ndarray) -> np.ndarray:
        values = value[:, -1, column] if is_watched else value[..., column]
        return values[values > -np.inf]

    if INDIVIDUAL in columns.covariates:
        return _draw_histogram(ax, readings(data), [readings(value) for value in draws], species)
    if len(data) > 1:
        pooled, seen = np.sort([readings(value) for value in draws]), np.sort(readings(data))
        span = np.quantile(pooled[:, [0, -1]], [0.05, 0.95], axis=0).diagonal()
        grid = np.linspace(min(seen[0], span[0]), max(seen[-1], span[1]), 500)
        shares = [np.searchsorted(values, grid, side="right") / len(values) for values in pooled]
        shade(ax, grid, lambda q: np.quantile(shares, q, axis=0), "C0")
        ax.plot(grid, np.searchsorted(seen, grid, side="right") / len(seen), "k", label="data")
        _finish(ax, "cumulative share", whole=False)
        ax.set_xlabel(_literal(f"{species} at the end" if is_watched else f"reading of {species}"))
        return ax

    if is_watched:
        times = np.linspace(data[0, 0, 0], data[0, -1, 0], 300)
        values = [v[np.searchsorted(v[:, 0], times, side="right") - 1, column] for v in draws[:, 0]]
    else:
        times, values = data[0, data[0, :, column] > -np.inf, 0], [readings(v) for v in draws]
    shade(ax, times, lambda q: np.quantile(values, q, axis=0), "C0", bars=not is_watched)
    _draw(ax, Records.from_array(data, *columns), species, {"color": "black", "label": "data"})
    return _finish(ax, species, whole=is_watched)


def _draw_histogram(ax: Axes, seen: np.ndarray, draws: list[np.ndarray], species: str) -> Axes:
    """Draw the histogram of some readings, under the mean and the bands of those of the draws."""
    low, high = np.quantile(draws, [0.002, 0.998])
    low, high = min(low, seen.min()), max(high, seen.max())
    if (seen % 1).any():
        edges = np.linspace(low, high, _BARS + 1)
    else:
        width = np.ceil((high - low + 1) / _BARS)
        edges = np.arange(np.floor(low), high + width + 1, width) - 0.5
    heights = np.array([np.histogram(values, edges)[0] for values in draws])
    centres = (edges[1:] + edges[:-1]) / 2
    ax.stairs(np.histogram(seen, edges)[0], edges, fill=True, color="0.8", label="data")
    shade(ax, centres, lambda q: np.quantile(heights, q, axis=0), "C0")
    ax.plot(centres, heights.mean(axis=0), color="C0", label="mean")
    _finish(ax, "individuals")
    ax.set_xlabel(_literal(f"reading of {species}"))
    return ax


def plot_residuals(terms: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw how far the rescaled waits between jumps are from uniform.

    Under the right model the curve stays within the dashed lines, the 95% limits of the
    Kolmogorov-Smirnov test. Above them, too many waits are shorter than the model expects.

    Parameters
    ----------
    terms : xarray.Dataset
        The result of `event_terms`, or a selection of its events.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn, xarray as xr
    >>> net = srn.Network("-> M @ k", rates={"k": 2.0})
    >>> with pm.Model():
    ...     rates = {"k": pm.Gamma("k", 4, 2)}
    ...     y = srn.ReactionProcess("y", net, rates=rates, observed=srn.simulate(net, 50, rng=1))
    ...     posterior = xr.Dataset({"k": (("chain", "draw"), [[1.9, 2.1]])})
    ...     terms = srn.event_terms(posterior, progressbar=False)
    >>> srn.plot_residuals(terms).get_xlabel()
    'residual'
    """
    if not isinstance(terms, xr.Dataset) or "residual" not in terms:
        raise InputError("plot_residuals takes the result of event_terms(idata).")
    values = terms["residual"].transpose(..., "event").dropna("event").values
    if not values.size:
        raise InputError("The records hold no watched jumps to rescale. Use plot_predictive.")
    values = values.reshape(-1, jumps := values.shape[-1])
    values = np.sort(values[:: -(-len(values) // _DRAWS)])
    grid = np.linspace(0, 1, 401)
    excess = [np.searchsorted(draw, grid, side="right") / jumps - grid for draw in values]
    ax, limit = axes_or_new(ax), stats.kstwo.ppf(0.95, jumps)
    [line] = ax.plot(grid, np.median(excess, axis=0), label="median")
    shade(ax, grid, lambda q: np.quantile(excess, q, axis=0), line.get_color())
    ax.hlines([-limit, limit], 0, 1, "grey", "dashed", label="95% limits")
    ax.axhline(0, color="grey", linewidth=0.5)
    _finish(ax, "cumulative share, less uniform", whole=False, legend=False)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.15 * (high - low))
    ax.legend(loc="upper center", ncols=4, frameon=False, fontsize="small", columnspacing=1)
    ax.set(xlabel="residual", xlim=(0, 1))
    return ax


def _draw_states(ax: Axes, records: Records, panel: Panel, style: dict[str, Any]) -> Axes:
    """Draw each individual's states, with a point on every state that a reading may be."""
    outcomes = panel.decode(records.readings[:, records.measured.index(STATE)])
    levels = [[panel.states.index(state) for state in outcome or ()] for outcome in outcomes]
    style = {"markersize": 4, "alpha": max(0.1, len(records) ** -0.5)} | style
    times = np.repeat(records.times, list(map(len, levels)))
    ax.plot(times, [level for own in levels for level in own], "o", **style)
    ax.set_yticks(range(len(panel.states)), list(map(_literal, panel.states)))
    return _finish(ax, "state", whole=False, legend=False)


def _draw_prevalence(
    ax: Axes | None, data: np.ndarray, draws: np.ndarray, columns: Columns, state: str | None
) -> Axes:
    """Draw the share of readings that show a state, in spans of time with as many readings each."""
    # An exact state ends a record at a time that is no visit, so its own share would mislead.
    states = [s for s in columns.noise[STATE].states if s + ENTRIES not in columns.observed]
    state, column = (
        choose("species", state, states),
        1 + len(columns.observed) + columns.measured.index(STATE),
    )
    codes = [code_of((other,)) for other in states]
    times = data[np.isin(data[..., column], codes), 0]
    edges = np.unique(np.quantile(times, np.linspace(0, 1, 13), method="nearest"))[1:]

    def mean(value: np.ndarray, of_time: bool = False) -> np.ndarray:
        rows = value[np.isin(value[..., column], codes)]
        span = np.searchsorted(edges[:-1], rows[:, 0])
        weights = rows[:, 0] if of_time else rows[:, column] == code_of((state,))
        return np.bincount(span, weights, len(edges)) / np.bincount(span, None, len(edges)).clip(1)

    ax, x, shares = axes_or_new(ax), mean(data, of_time=True), list(map(mean, draws))
    shade(ax, x, lambda q: np.quantile(shares, q, axis=0), "C0", bars=True)
    ax.plot(x, mean(data), "ko", markersize=4, label="data")
    return _finish(ax, f"share in {state}", whole=False)


def _group(idata: Any, name: str, remedy: str) -> xr.Dataset:
    if (group := getattr(idata, name, None)) is None:
        raise InputError(f"The result has no group {name!r}. {remedy}")
    return group if isinstance(group, xr.Dataset) else group.to_dataset()


def _one_cell(
    law: xr.DataArray, count: str, cell: Hashable | None, truth: Any
) -> tuple[xr.DataArray, Any]:
    """Return the chosen cell's law (time, count), in order, and its own part of the truth."""
    # With several processes, the dimension of time starts with the name of one.
    times = [str(dim) for dim in law.dims if f"_{dim}".endswith("_time")]
    times = [dim for dim in times if count.startswith(dim.removesuffix("time"))]
    if not times:
        raise InputError("plot_hidden draws a law over time. Keep that dimension.")
    cells = [dim for dim in law.dims if dim not in (times[-1], count)]
    # A cell that was selected may have left its label behind.
    cells = cells or [name for name in law.coords if not law[name].ndim]
    if len(cells) == 1:
        labels: list[Any] = CellOrder(np.atleast_1d(law[cells[0]])).labels or []
        place = place_of(cell, labels)
        law = law.isel({cells[0]: place}, missing_dims="ignore")
        if isinstance(truth, Mapping):
            truth = list(truth.values())[place_of(labels[place], list(truth), "cell of truth")]
        elif isinstance(truth, list | tuple) and len(truth) > 1:
            is_numbered = set(labels) <= set(range(len(truth)))
            if not is_numbered and len(truth) != len(labels):
                raise InputError("truth has other cells than the result. Give it as a dict.")
            truth = truth[labels[place] if is_numbered else place]
    elif cell not in (None, 0):
        raise InputError(f"Unknown cell {cell!r}. The result is of one record: leave cell out.")
    return law.transpose(times[-1], count).sortby([times[-1], count]), truth


def _literal(name: str) -> str:
    """Keep Matplotlib from reading a name as a formula."""
    return name.replace("$", r"\$") if plt.rcParams["text.parse_math"] else name


def _draw(ax: Axes, records: Records, species: str, style: dict[str, Any]) -> None:
    """Draw one species of every cell, in one colour and with one label."""
    if species in records.measured:
        readings = records.readings[:, records.measured.index(species)]
        style = {"markersize": 4} | style
        ax.plot(records.times, readings, "o", **style)
        return
    counts = records.counts[:, records.observed.index(species)]
    for rows in map(slice, records.offsets[:-1], records.offsets[1:]):
        [line] = ax.plot(records.times[rows], counts[rows], drawstyle="steps-post", **style)
        style = {key: value for key, value in style.items() if key not in ("c", "label")}
        style["color"] = line.get_color()


def _finish(ax: Axes, label: str, *, whole: bool = True, legend: bool = True) -> Axes:
    ax.set(xlabel="time", ylabel=_literal(label))
    if whole:
        ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    handles, labels = ax.get_legend_handles_labels()
    if legend and labels:
        distinct = dict(zip(labels, handles, strict=True))
        box = ax.legend(distinct.values(), distinct.keys())
        for text, handle in zip(box.get_texts(), box.legend_handles, strict=True):
            text.set_text(text.get_text().removeprefix(_SHOWN))
            if isinstance(handle, Line2D) and not text.get_text().endswith("%"):
                handle.set_alpha(1)  # records may be faint, but only a band's shade has a meaning
    return ax
