"""What the gallery's scripts share: their command line, their table and their figure."""

import argparse
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd


def command_line(about, *, data=None, draws=1000, first=None, extra=None, switch=None):
    """Read the arguments.

    `data` describes a path, `first` is a name and its default number, and `extra` is the name and
    the description of an optional file. `switch` is the same for a choice of yes or no.
    """
    parser = argparse.ArgumentParser(
        description=about, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if data:
        parser.add_argument("data", type=Path, help=data)
    if first:
        text = f"use only so many {first[0]} (default: {first[1] or 'all'})"
        parser.add_argument("--first", type=int, default=first[1], help=text)
    if extra:
        parser.add_argument(f"--{extra[0]}", type=Path, help=extra[1])
    if switch:
        parser.add_argument(f"--{switch[0]}", action="store_true", help=switch[1])
    if draws:
        text = f"per chain (default: {draws})"
        parser.add_argument("--draws", type=int, default=draws, help=text)
    parser.add_argument("--figure", type=Path, default=f"{Path(sys.argv[0]).stem}.png")
    arguments = parser.parse_args()
    if data and not arguments.data.exists():
        parser.error(f"{arguments.data} does not exist. --help says where to get the data.")
    if not arguments.figure.parent.is_dir():
        parser.error(f"the figure's folder {arguments.figure.parent} does not exist.")
    return arguments


def report(idata, published=None):
    """Print the plan, and the posterior beside published values, with their distance in its sds."""
    table = az.summary(idata, round_to=8)[["mean", "sd", "ess_bulk", "r_hat"]]
    if published:
        table["published"] = pd.Series(published, dtype=float)
        table["distance"] = ((table["mean"] - table["published"]) / table["sd"]).round(2)
    print(idata.posterior.attrs["plan"])
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))


def thinned(idata, draws):
    """Return about so many draws of each chain, which is enough for a picture."""
    return idata.sel(draw=slice(None, None, max(idata.posterior.sizes["draw"] // draws, 1)))


def panels(rows, columns, **options):
    """Return the axes of a new figure, in one flat array."""
    plt.rcParams["legend.fontsize"] = "small"
    size = 9, 0.5 + 2.5 * rows
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1].ravel()


def band(ax, paths):
    """Draw the median and the central 90% of paths (chain, draw, time)."""
    low, middle, high = paths.dropna("time").quantile([0.05, 0.5, 0.95], ("chain", "draw"))
    ax.fill_between(low["time"], low, high, alpha=0.3, linewidth=0)
    ax.plot(middle["time"], middle)


def save(path):
    plt.savefig(path, dpi=90)
    print(f"The picture is in {path}")
