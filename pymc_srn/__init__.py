"""Bayesian inference for partly observed stochastic reaction networks, in PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_srn import datasets, models
    from pymc_srn.distribution.packing import pack, unpack
    from pymc_srn.distribution.process import ReactionProcess
    from pymc_srn.errors import AccuracyWarning, InputError
    from pymc_srn.network.network import Network
    from pymc_srn.network.schedules import Schedule
    from pymc_srn.observations.count_matrices import read_populations
    from pymc_srn.observations.populations import Population
    from pymc_srn.observations.reading import read_snapshots, read_trajectories, read_trajectory
    from pymc_srn.observations.snapshots import Snapshots
    from pymc_srn.observations.trajectory import Trajectory
    from pymc_srn.observations.writing import write_trajectories
    from pymc_srn.posterior.dwell_times import plot_dwell_times
    from pymc_srn.posterior.forecasting import forecast
    from pymc_srn.posterior.hidden import hidden_states
    from pymc_srn.posterior.plots import (
        plot_hidden,
        plot_predictive,
        plot_residuals,
        plot_trajectory,
    )
    from pymc_srn.posterior.prediction import predict
    from pymc_srn.posterior.residuals import event_terms
    from pymc_srn.queries.filters import filter, loglik, plan, smooth
    from pymc_srn.queries.fisher_information import fisher_information
    from pymc_srn.queries.master_equation import solve_cme
    from pymc_srn.queries.most_likely_path import most_likely_path
    from pymc_srn.queries.projected_network import project
    from pymc_srn.queries.transitions import transitions
    from pymc_srn.sampling.calibration.loop import calibrate
    from pymc_srn.sampling.find_modes import find_modes
    from pymc_srn.sampling.stages import sample
    from pymc_srn.simulation.ssa import simulate, simulate_counts

__version__ = "1.0.0"

# Names load on first use, so that reading and simulating do not wait for PyMC's import.
_MODULES = {
    "errors": "AccuracyWarning InputError",
    "network.network": "Network",
    "network.schedules": "Schedule",
    "observations.trajectory": "Trajectory",
    "observations.snapshots": "Snapshots",
    "observations.populations": "Population",
    "observations.count_matrices": "read_populations",
    "observations.reading": "read_trajectory read_trajectories read_snapshots",
    "observations.writing": "write_trajectories",
    "simulation.ssa": "simulate simulate_counts",
    "distribution.process": "ReactionProcess",
    "distribution.packing": "pack unpack",
    "queries.master_equation": "solve_cme",
    "queries.projected_network": "project",
    "queries.filters": "plan loglik filter smooth",
    "queries.fisher_information": "fisher_information",
    "queries.most_likely_path": "most_likely_path",
    "queries.transitions": "transitions",
    "posterior.hidden": "hidden_states",
    "posterior.forecasting": "forecast",
    "posterior.prediction": "predict",
    "posterior.residuals": "event_terms",
    "posterior.plots": "plot_trajectory plot_hidden plot_predictive plot_residuals",
    "posterior.dwell_times": "plot_dwell_times",
    "sampling.calibration.loop": "calibrate",
    "sampling.find_modes": "find_modes",
    "sampling.stages": "sample",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = ["datasets", "models", *_HOMES]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name in ("datasets", "models"):
        return import_module(f"pymc_srn.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'pymc_srn' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"pymc_srn.{_HOMES[name]}"), name)
    return globals()[name]
