"""Make a gallery script's data file from a copy of its public source.

    git clone https://github.com/harripd/H2MMpythonlib
    python prepare.py photons H2MMpythonlib photons.csv

Each problem's page names its source. The files that are needed are found in it by their names.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd


def find(source, pattern):
    """Return the files of a source that match a pattern, wherever they lie in it."""
    if not (files := sorted(source.rglob(pattern))):
        raise SystemExit(f"{source} holds no {pattern}. Give the folder that the page names.")
    return files


def photons(source, target):
    """Unroll the bursts, each of which is a line of times and a line of detectors."""
    lines = find(source, "sample_data_2det.txt")[0].read_text().splitlines()
    rows = [np.array(line.split(), dtype=np.int64) for line in lines if line.strip()]
    bursts = [
        pd.DataFrame({"burst": number, "time": times, "colour": colours})
        for number, (times, colours) in enumerate(zip(rows[::2], rows[1::2], strict=True))
    ]
    pd.concat(bursts).to_csv(target, index=False)


def ms2(source, target):
    """Choose the nuclei of burstInfer's demo: those of cluster 0, but for the embryo's 20 dimmest.

    A row has its number, 11 facts about a nucleus, and then its light in each frame.
    """
    table = pd.read_csv(find(source, "uwt_e1_no_bd.csv")[0], index_col=0)
    cluster, brightness = table.columns[1:3]
    table = table.sort_values(brightness)[20:]
    traces = [row.dropna().values for _, row in table[table[cluster] == 0].iloc[:, 11:].iterrows()]
    nuclei = [
        pd.DataFrame({"cell": cell, "time": np.arange(len(light)) / 3, "fluorescence": light})
        for cell, light in enumerate(traces)
    ]
    pd.concat(nuclei).to_csv(target, index=False)


def kinsoft(source, target):
    """Join the traces of level 2, of which each has a file."""
    traces = []
    for file in find(source, "*level2*/trace_*.txt"):
        trace = pd.read_table(file, header=0, usecols=[0, 1, 2], names=["time", "Idd", "Ida"])
        traces.append(trace.assign(trace=int(file.stem.removeprefix("trace_"))))
    table = pd.concat(traces).drop_duplicates(["trace", "time"])  # a source may hold copies
    table.sort_values(["trace", "time"]).to_csv(target, index=False)


def glycine(source, target):
    """Read four records of SCAN, whose header says where their three arrays begin, from 1."""
    target.mkdir(exist_ok=True)
    for patch, concentration in zip("ABCD", (10, 30, 100, 1000), strict=True):
        raw = find(source, f"{patch}-{concentration}.scn")[0].read_bytes()
        _, first, count = np.frombuffer(raw, "<i4", 3).tolist()
        layout = [("ms", "<f4", count), ("amplitude", "<i2", count), ("flag", "i1", count)]
        [record] = np.frombuffer(raw, layout, 1, first - 1)
        columns = {
            "duration": record["ms"].astype(float) / 1000,
            "open": 1 * (record["amplitude"] != 0),
            "flag": record["flag"],
        }
        pd.DataFrame(columns).to_csv(target / f"{patch}_{concentration}uM.csv", index=False)


def main():
    makers = {maker.__name__: maker for maker in (photons, ms2, kinsoft, glycine)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problem", choices=makers)
    parser.add_argument("source", type=Path, help="the folder of the source")
    parser.add_argument("target", type=Path, help="the file to write, or for glycine the folder")
    arguments = parser.parse_args()
    makers[arguments.problem](arguments.source, arguments.target)
    print(f"The data are in {arguments.target}")


if __name__ == "__main__":
    main()
