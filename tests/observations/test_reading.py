import gzip
import io
import random
import tracemalloc
import warnings
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymc_srn import (
    InputError,
    Snapshots,
    Trajectory,
    read_snapshots,
    read_trajectories,
    read_trajectory,
)
from pymc_srn.observations.tables import columns, files

CLEAN = "time,M\n0,1200\n0.5,1201\n1300.25,1201\n"
PATH = Trajectory([0, 0.5], {"M": [1200, 1201]}, t_end=1300.25)


def read(content, reader=read_trajectory, **options):
    return reader(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_reference_cases_read_as_numpy_reads_them():
    cases = sorted((Path(__file__).parents[1] / "cases").glob("*.csv"))
    assert cases
    for file in cases:
        path = read_trajectory(file)
        found = np.column_stack([path.times, *path.counts.values()])
        np.testing.assert_array_equal(found, np.loadtxt(file, delimiter=",", skiprows=1))


FORMS = {
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252 unit": CLEAN.replace("time", "time (µs)").encode("cp1252"),
    "gbk title": ("细胞数据\n" + CLEAN).encode("gbk"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "savetxt": "# " + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n") + ",,\n \n",
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "thousands commas": 'time,M\n0,"1,200"\n0.5,"1,201"\n"1,300.25","1,201"',
    "thousands points": "time;M\n0;1.200\n0,5;1.201\n1.300,25;1.201",
    "thousands spaces": "time;M\n0;1\u00a0200\n0,5;1 201\n1\u202f300,25;1'201",
    "units": CLEAN.replace("time,M", "TIME (s),M [molecules]"),
    "suffix": CLEAN.replace("time", "time_min"),
    "units row": CLEAN.replace("M\n", "M\n(s),molecules\n"),
    "title": "Time, counts and more\nDate,2020-01-31\nTime,12:30\n\n" + CLEAN,
    "comments": "```csv\n" + CLEAN.replace("\n0.5", "\n# drug added\n\n0.5") + "```\n",
    "row numbers": ",M,time\n1,1200,0\n2,1201,0.5\n3,1201,1300.25",
    "one cell": "Cell ID,t,M\na,0,1200\na,0.5,1201\na,1300.25,1201",
    "quoted": CLEAN.replace("M", "'%4D' (QUOTED)"),
    "long": "time,species,count\n0,M,1200\n0.5,M,1201\n1300.25,M,1201",
    "xlsx": workbook(
        Notes=[["About these data"]],
        Data=[
            ["Title"],
            [],
            [None, "Time (s)", "M"],
            [None, 0, 1200],
            [None, 0.5, "1201"],
            [None, 1300.25, 1201.0],
        ],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_saved_in_another_form_gives_the_same_trajectory(form):
    assert read(FORMS[form]) == PATH


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,M\n", "no rows"),
        ("0,1\n1,2", "no header"),
        ("0,1\ntime,M\n1,2", "Line 1 .* above the header"),
        ("t,M\n0,1\n1,2\ntime,M\n2,3", "line 4 .* 'time', not a number"),
        ("time,M\n0,0\n\n2,1\n1,2", "out of order at line 5"),
        ("time,M\n0,0\n1", "line 3 of the file is missing"),
        ("time,M\n0,0\n#N/A,1\n2,2", "line 3 of the file is missing"),
        ("time,M\n0,0\n1,1_0", "'1_0', not a number"),
        ("time,M\n0,0\n1,5,1", "Line 3 .* more values"),
        ("time,M\n0,0\nTotal,1", "line 3 .* 'Total'"),
        ("cell,time,M\na,0,0\nTotal,0,0", "line 3 .* summary"),
        ("cell (quoted),time,M\n'=a',0,0\nTotal,0,0", "line 3 .* summary"),
        ("cell,time,M\na,0,0\n,1,1", "cell at line 3 .* missing"),
        ("cell,time,M\na,0,0\nb,1,1", "2 cells.*read_trajectories"),
        ("time,M,Dose\n0,0,5 mM", r"'Dose'.*species=\['M'\]"),
        ("time,M\n0,1e-9\n1,2e-9", "line 2 .* fractional"),
        ("time,M,\n0,0,5", "Column 3 .* no name"),
        ("time,M,M\n0,0,1", "'M' comes twice"),
        ("time,time,M\n0,0,1", "could be the time column"),
        ('time,M,Notes\n0,0,"5 inch\n1,1,\n2,2,', "line 2: a quotation mark"),
        ("time;M\n0;1.000\n1;2.000", "'1.000' at line 2 .* ambiguous"),
        ("time\tM\n0\t0\n1,125\t1", "'1,125' at line 3 .* ambiguous"),
        ("time;M\n0,5;0\n1.5;1", "line 3 .* decimal mark"),
        ("date,M\n2020-01-01,0", "time_unit="),
        (gzip.compress(CLEAN.encode())[:-9], "damaged gzip"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "Save it as CSV or xlsx"),
        (FORMS["xlsx"][:500], "not a readable xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_is_refused_with_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_what_a_file_leaves_open():
    assert read("time;M\n0;1.000", decimal=",").counts["M"][0] == 1000
    assert read("time;M\n0;1.000", decimal=".").counts["M"][0] == 1
    assert read("Time (ms),M\n1500,0", time_unit="s").t_start == 1.5
    assert read("frame,M\n3,0", time="Frame").t_start == 3
    text = "time,Cell,spots (nucleus),notes\n0,1,2,ok"
    chosen = read(text, species={"Cell": "C", "SPOTS": "M"})
    assert chosen == Trajectory([0], {"C": [1], "M": [2]})
    with pytest.raises(InputError, match="Did you mean 'notes'"):
        read(text, species=["note"])
    with pytest.raises(InputError, match="Did you mean 'time_unit'"):
        read(text, time_units="s")


def test_a_unit_that_may_scale_counts_stays_in_the_name():
    assert read("time,M (x1000),P (a),P (b)\n0,1,2,3").species == ("M (x1000)", "P (a)", "P (b)")


def test_a_code_page_is_never_guessed_silently_in_a_name():
    with pytest.warns(UserWarning, match="encoding="):
        assert read("time,Protéine\n0,1".encode("cp1252")).species == ("Protéine",)
    russian = "time,Белок\n0,1".encode("cp1251")
    assert read(russian, encoding="cp1251").species == ("Белок",)
    with pytest.raises(InputError, match="encoding="):
        read(russian)


def test_a_workbook_with_several_tables_needs_a_sheet():
    dated = [["date", "M"], [datetime(2020, 1, 1), 0], [datetime(2020, 1, 2, 6), 1]]
    book = workbook(A=[["time", "M"], [0, 0], [1.125, 1]], B=dated)
    assert read(book, sheet=0).t_end == 1.125
    assert read(book, sheet="B", time_unit="h").t_end == 30
    with pytest.raises(InputError, match=r"\['A', 'B'\].*sheet="):
        read(book)


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("2020-02-28", "2020-03-01T06:30:00", 54.5),
        ("28/02/2020", "01/03/2020", 48),
        ("2/28/20", "3/1/20 1:30 PM", 61.5),
        ("28.02.2020 23:00", "01.03.2020 00:00", 25),
        ("28 Feb 2020", "1 Mar 2020", 48),
        ('"February 28, 2020"', '"March 1, 2020"', 48),
        ("20200228", "20200301", 48),
        ("2020-03-29T00:00+01:00", "2020-03-29T04:00+02:00", 3),
        ("0:00:00", "26:15:00", 26.25),
    ],
)
def test_dates_are_read_in_their_usual_forms(start, end, hours):
    assert read(f"time,M\n{start},0\n{end},1", time_unit="h").times.tolist() == [0, hours]


def test_an_ambiguous_day_and_month_needs_a_format():
    text = "date,M\n01/02/2021,0\n01/03/2021,1"
    with pytest.raises(InputError, match=r"'01/02/2021' at line 2 .* date_format='%d/%m/%Y'"):
        read(text, time_unit="day")
    assert read(text, time_unit="day", date_format="%d/%m/%Y").t_end == 28
    assert read(text, time_unit="day", date_format="%m/%d/%Y", t_end="2021-01-09").t_end == 7


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("13/01/2020,0\n01/14/2020,1", "line 3 .* column's format"),
        ("2020-01-01T00:00Z,0\n2020-01-02T00:00,1", "line 3 .* no time zone"),
        ("00:00,0\n01:30,1", "ambiguous"),
        ("43891,0\n43892,1", "plain numbers"),
    ],
)
def test_doubtful_dates_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read("date,M\n" + rows, time_unit="h")


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("a,30/12/68,0\nb,13/01/69,0", {}),
        ("a,30-Dec-68,0\na,13-Jan-69,0", {}),
        ("a,681230 10:00,0\nb,690113 10:00,0", {"date_format": "%y%m%d %H:%M"}),
        ("a,30/12/68,0", {"t_start": "1968-12-01"}),
        ("a,13/01/69,0", {"t_start": "30/12/68"}),
        ("a,1967-04-05,0", {"t_start": "22/03/67"}),
    ],
)
def test_two_digit_years_are_never_put_a_century_apart(rows, options):
    options = {"t_start": "1969-01-01", "time_unit": "day"} | options
    with pytest.raises(InputError, match=r"century is unclear.*four digits"):
        read("cell,date,M\n" + rows, read_snapshots, **options)


def test_two_digit_years_may_pass_2000_and_span_decades():
    assert read("date,M\n30/12/99,0\n13/01/00,1", time_unit="day").t_end == 14
    text = "date,M\n13/01/70,0\n13/01/98,1\n13/01/26,2"
    assert read(text, time_unit="year").times.tolist() == [0, 28, 56]


def test_times_with_more_digits_than_a_float_keep_their_gaps_or_are_refused():
    with pytest.raises(InputError, match=r"gap at line 3 .* 1e-09 becomes 0"):
        read("time,M\n1700000000.000000001,0\n1700000000.000000002,1")
    with pytest.raises(InputError, match=r"gap at line 4 .* lost in rounding"):
        read("cell;time;M\na;9007199254740992,25;0\nb;1;0\na;9007199254740993;1", read_snapshots)
    assert read("time,M\n0.12345678901234567890123,0\n1.5,1").t_start == 0.12345678901234568
    times = 1.7e9 + np.arange(50) * 1e-6
    for form in ("{}", "{:.18e}", "{:.9f}"):
        text = "time,M\n" + "".join(form.format(time) + ",0\n" for time in times)
        assert read(text).times.tolist() == times.tolist()


def test_a_time_of_day_is_not_read_without_its_date():
    text = "date,time,M\n2020-01-01,10:00:00,0\n2020-01-02,11:00:00,1"
    with pytest.raises(InputError, match="Join the two"):
        read(text, time_unit="h", species=["M"])
    assert read(text, time_unit="h", species=["M"], time="time").times.tolist() == [10, 11]


def test_cells_share_one_calendar_and_may_be_interleaved():
    text = "cell,date,M\n2,2020-01-03,5\n1,2020-01-01,0\n2,2020-01-04,6"
    cells = read(text, read_trajectories, time_unit="day", t_end={1: "2020-01-02", 2: 9})
    assert list(cells.items()) == [
        (2, Trajectory([2, 3], {"M": [5, 6]}, t_end=9)),
        (1, Trajectory([0], {"M": [0]}, t_end=1)),
    ]


def test_labels_that_only_look_like_equal_numbers_stay_apart():
    text = "cell,time,M\n1,0,0\n01,0,0\n1.0,0,0\nNA,0,0"
    assert list(read(text, read_trajectories, t_end=1)) == ["1", "01", "1.0", "NA"]


def test_a_misspelt_label_is_pointed_out():
    with pytest.warns(UserWarning, match="'A' has one row only, line 3"):
        read("cell,time,M\na,0,0\nA,1,1\na,2,2", read_trajectories)


def test_long_and_wide_frames_give_the_same_trajectory():
    path = Trajectory([0, 1, 1, 2], {"A": [0, 1, 1, 1], "B": [5, 5, 4, 4]})
    wide = path.to_frame()
    for frame in (wide, wide.set_index("time"), wide.melt("time"), wide.astype("Int64")):
        assert Trajectory.from_frame(frame) == path
    assert Trajectory.from_frame(wide.melt("time"), species=["B"]).species == ("B",)


def test_in_long_form_a_species_keeps_its_count_between_its_rows():
    text = "time,species,count\n0,A,0\n0,B,5\n1,A,1\n2,B,4"
    assert read(text) == Trajectory([0, 1, 2], {"A": [0, 1, 1], "B": [5, 5, 4]})
    with pytest.raises(InputError, match="'B' has no count at the start"):
        read(text.replace("0,B,5\n", ""))
    with pytest.raises(InputError, match="order of the tied events"):
        read(text + "\n2,A,2\n2,B,3")


@pytest.mark.parametrize("first", [0, 2**60])
def test_interleaved_cells_in_long_form_read_as_each_does_alone(first):
    rng = np.random.default_rng(0)
    cells = {
        label: Trajectory(
            first + np.sort(rng.integers(5, size=9)), {s: rng.integers(4, size=9) for s in "AB"}
        )
        for label in "cab"
    }
    frames = [path.to_frame().assign(cell=label) for label, path in cells.items()]
    long = pd.concat(frames).sort_index(kind="stable").melt(["cell", "time"])
    assert list(Trajectory.from_frame(long).items()) == list(cells.items())
    with pytest.raises(InputError, match="out of order"):
        Trajectory.from_frame(long[::-1])


@pytest.mark.parametrize(
    ("header", "row", "options", "message"),
    [
        ("time,species,count", "{n},g{n},1", {}, "20,000 species, and the limit is 2,000"),
        ("cell,time,species,count", "{n},0,g{k},1", {}, "20,000 times, .* 2,000 species"),
        ("cell,time,M", "{n},0,0\n{n},1,9000", {"split_jumps": True}, "more than 30,000,000"),
    ],
)
def test_a_small_file_that_would_fill_memory_is_refused(header, row, options, message):
    text = "\n".join([header, *(row.format(n=n, k=n % 2000) for n in range(20_000))])
    with pytest.raises(InputError, match=message):
        Trajectory.from_frame(pd.read_csv(io.StringIO(text)), **options)


def test_a_few_species_can_be_chosen_from_very_many():
    text = "time,species,count\n" + "".join(f"0,g{n},{n}\n" for n in range(20_000))
    assert read(text, species=["G19999", "g7"]) == Trajectory([0], {"G19999": [19_999], "g7": [7]})


def test_snapshots_are_read_by_cell_with_missing_readings():
    noise = {"M": abs}
    cells = read("cell,time,M,G\na,1,-0.5,\nb,2,NA,1\na,3,4,0", read_snapshots, noise=noise)
    assert cells == {
        "a": Snapshots([1, 3], {"M": [-0.5, 4], "G": [None, 0]}, noise=noise),
        "b": Snapshots([2], {"M": [None], "G": [1]}, noise=noise),
    }
    frame = cells["a"].to_frame()
    assert Snapshots.from_frame(frame, noise=noise) == cells["a"]
    assert Snapshots.from_frame(frame.melt("time").dropna(), noise=noise) == cells["a"]


def test_a_population_is_not_mistaken_for_one_cell():
    text = "time,M\n5,1\n5,7\n9,2"
    expected = Snapshots.population([5, 5, 9], {"M": [1, 7, 2]})
    assert read(text, read_snapshots, population=True) == expected
    with pytest.raises(InputError, match=r"line 3 .* population=True"):
        read(text, read_snapshots)


def test_dated_snapshots_need_a_start():
    frame = pd.DataFrame({"M": [4]}, index=pd.to_datetime(["2020-01-03"]))
    assert Snapshots.from_frame(frame, time_unit="day", t_start="2020-01-01").times[0] == 2
    with pytest.raises(InputError, match="t_start="):
        Snapshots.from_frame(frame, time_unit="day")


def test_packed_files_past_the_limit_are_refused_before_they_fill_memory(monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    book = io.BytesIO()
    with zipfile.ZipFile(book, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(2**24))
    for content in (gzip.compress(b"0,0\n" * 2**18) * 100, book.getvalue()):
        tracemalloc.start()
        try:
            with pytest.raises(InputError, match="limit is 1 MiB"):
                read(content)
            assert tracemalloc.get_traced_memory()[1] < 2**23
        finally:
            tracemalloc.stop()


def test_an_endless_row_in_a_workbook_is_refused_unparsed():
    book = io.BytesIO()
    with zipfile.ZipFile(book, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<row>" + b"<c/>" * 2**21)
    with pytest.raises(InputError, match="limit of 2,000 columns"):
        read(book.getvalue())


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_VALUES"])
@pytest.mark.parametrize("form", ["crlf", "xlsx"])
def test_tables_past_a_limit_are_refused(monkeypatch, limit, form):
    monkeypatch.setattr(columns, limit, 1)
    with pytest.raises(InputError, match=f"more than 1 {limit[4:].lower()}"):
        read(FORMS[form])


def test_garbage_raises_only_our_own_error():
    rng = random.Random(0)
    seeds = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
    seeds += [
        b"cell,date,species,count\na,2020-01-13 10:00,M,1\na,2020-01-14 10:00,P,2\n",
        b"time,M\n9007199254740993,0\n9007199254740995,1\n",
        b"time,M\n0:00:01,0\n1 days 0:00:02.5,1\n",
    ]
    bits = [
        b"",
        b"time",
        b"cell",
        b"nan",
        b"e308",
        b"9" * 30,
        b"\xff",
        *map(str.encode, '\0\r\n",;.:-/#(0 ²'),
    ]
    outcomes = set()
    for _ in range(600):
        content = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 1, 5])] = rng.choice(bits)
        reader = rng.choice([read_trajectory, read_trajectories, read_snapshots])
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", UserWarning)
            try:
                read(bytes(content), reader, time_unit=rng.choice([None, "s"]))
                outcomes.add("read")
            except InputError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}
