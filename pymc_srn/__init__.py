"""Bayesian inference for partly observed stochastic reaction networks, in PyMC."""

from importlib import import_module
from typing import Any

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


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("pymc_srn.models")
    if name not in _HOMES:
        raise AttributeError(f"module 'pymc_srn' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"pymc_srn.{_HOMES[name]}"), name)
    return globals()[name]
