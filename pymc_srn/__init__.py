"""Bayesian inference for partly observed stochastic reaction networks, in PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_srn import models
    from pymc_srn.errors import AccuracyWarning, InputError
    from pymc_srn.filtering.forward import solve_cme
    from pymc_srn.filtering.projected_network import project
    from pymc_srn.inference.calibration import calibrate
    from pymc_srn.inference.distribution import ReactionProcess
    from pymc_srn.inference.events import event_terms
    from pymc_srn.inference.forecasting import forecast
    from pymc_srn.inference.hidden import hidden_states
    from pymc_srn.inference.packing import pack, unpack
    from pymc_srn.inference.sampling import sample
    from pymc_srn.network.network import Network
    from pymc_srn.network.rates import Schedule
    from pymc_srn.observations.reading import read_snapshots, read_trajectories, read_trajectory
    from pymc_srn.observations.snapshots import Snapshots
    from pymc_srn.observations.trajectory import Trajectory
    from pymc_srn.observations.writing import write_trajectories
    from pymc_srn.plots import plot_hidden, plot_predictive, plot_residuals, plot_trajectory
    from pymc_srn.queries import filter, loglik, plan, smooth
    from pymc_srn.simulation.ssa import simulate, simulate_counts

__version__ = "0.1.0"

# Names load on first use, so that reading and simulating do not wait for PyMC's import.
_HOMES = {
    "AccuracyWarning": "errors",
    "InputError": "errors",
    "Network": "network.network",
    "Schedule": "network.rates",
    "Trajectory": "observations.trajectory",
    "Snapshots": "observations.snapshots",
    "read_trajectory": "observations.reading",
    "read_trajectories": "observations.reading",
    "read_snapshots": "observations.reading",
    "write_trajectories": "observations.writing",
    "simulate": "simulation.ssa",
    "simulate_counts": "simulation.ssa",
    "solve_cme": "filtering.forward",
    "project": "filtering.projected_network",
    "plan": "queries",
    "loglik": "queries",
    "filter": "queries",
    "smooth": "queries",
    "ReactionProcess": "inference.distribution",
    "hidden_states": "inference.hidden",
    "forecast": "inference.forecasting",
    "event_terms": "inference.events",
    "pack": "inference.packing",
    "unpack": "inference.packing",
    "plot_trajectory": "plots",
    "plot_hidden": "plots",
    "plot_predictive": "plots",
    "plot_residuals": "plots",
    "calibrate": "inference.calibration",
    "sample": "inference.sampling",
}
__all__ = ["models", *_HOMES]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("pymc_srn.models")
    if name not in _HOMES:
        raise AttributeError(f"module 'pymc_srn' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"pymc_srn.{_HOMES[name]}"), name)
    return globals()[name]
