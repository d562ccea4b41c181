"""Published records come in whole, and agree with the figures that their sources state."""

import io

import numpy as np
import pandas as pd
import pytest

from pymc_srn import Snapshots, Trajectory, read_snapshots
from pymc_srn.observations.records import as_records


def test_photon_bursts_keep_every_photon(shared_data):
    photons = pd.read_csv(shared_data / "photons_h2mm" / "photons.csv.gz")
    times, colours = photons.time.to_numpy(), photons.colour.to_numpy()
    bursts = [
        Trajectory.from_events(
            times[rows], colours[rows], species={0: "D", 1: "A"}, t_start=times[rows[0]]
        )
        for rows in photons.groupby("burst").indices.values()
    ]
    records = as_records(bursts)
    assert len(records) == 4468
    assert records.counts[records.offsets[1:] - 1].sum(axis=0).tolist() == [61_745, 177_956]


def test_channel_records_keep_their_open_times(shared_data):
    table = pd.read_csv(shared_data / "ionchannel_ch82" / "intervals.csv")
    path = Trajectory.from_dwell_times(table.duration, table.open)
    openings = np.diff(path.times)[path.counts["Open"][:-1] == 1]
    assert openings.mean() == pytest.approx(2.190e-3, abs=1e-6)
    table = pd.read_csv(shared_data / "ionchannel_glycine" / "A_10uM.csv")
    assert len(Trajectory.from_dwell_times(table.duration, table.open).times) == 15_786 - 1235 + 1


def test_case_lists_keep_their_ties(shared_data):
    days = pd.read_csv(shared_data / "abakaliki" / "removals.csv").day
    assert Trajectory.from_events(days, "R").times.sum() == 1312
    years = pd.read_csv(shared_data / "coal" / "disasters.csv").date
    coal = Trajectory.from_events(years, "N", t_start=years[0])
    assert (coal.t_end - coal.t_start) * 365.25 == pytest.approx(40_549)
    assert coal.counts["N"][-1] == 191
    cases = pd.read_csv(shared_data / "tristan" / "removals.csv")
    colds = Trajectory.from_events(cases.day, cases.age_group, species={1: "I", 2: "C", 3: "A"})
    assert [counts[-1] for counts in colds.counts.values()] == [9, 6, 25]


def test_the_transplant_patients_keep_every_visit_and_death(shared_data):
    file, labels = shared_data / "cav" / "cav.csv", {1: "Well", 2: "Mild", 3: "Severe", 4: "Dead"}
    given = {"time": "years", "cell": "PTNUM", "exact": "Dead", "covariates": "sex"}
    patients = Snapshots.from_states(file, "state", labels=labels, **given)
    table, records = pd.read_csv(file), as_records(patients)
    assert len(records) == 622
    assert [s for p in patients.values() for s in p.states] == table.state.map(labels).tolist()
    assert records.counts[records.offsets[1:] - 1].sum() == (table.state == 4).sum()
    sex = {label: patient.covariates["sex"][0] for label, patient in patients.items()}
    assert sex == table.groupby("PTNUM").sex.first().to_dict()


def test_fluorescence_traces_read_alike_in_long_and_wide_tables(shared_data):
    table = pd.read_csv(shared_data / "ms2_ush" / "ush.csv")
    given = {"species": {"fluorescence": "F"}, "noise": {"F": abs}}
    nuclei = Snapshots.from_frame(table, **given)
    assert (len(nuclei), as_records(nuclei).is_reading.sum()) == (63, 5307)
    wide = table.pivot(index="cell", columns="time", values="fluorescence")
    assert Snapshots.from_frame(wide, **given) == nuclei
    assert read_snapshots(io.StringIO(wide.to_csv()), **given) == nuclei
