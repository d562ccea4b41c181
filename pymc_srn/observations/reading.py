"""Reading records from files."""

from typing import Any

from pymc_srn.observations.trajectory import Trajectory


def read_trajectory(file: Any, *, t_end: float | None = None) -> Trajectory:
    """Read one trajectory."""
    import pandas as pd

    frame = pd.read_csv(file, float_precision="round_trip")
    return Trajectory(frame["time"], frame.drop(columns="time"), t_end=t_end)


def read_trajectories(file: Any, *, t_end: float | None = None) -> dict[Any, Trajectory]:
    """Read a trajectory for each cell."""
    import pandas as pd

    return {
        label: Trajectory(rows["time"], rows.drop(columns=["time", "cell"]), t_end=t_end)
        for label, rows in pd.read_csv(file, float_precision="round_trip").groupby("cell")
    }
