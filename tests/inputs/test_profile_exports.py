"""Files in the shapes that portals, meters and weather services export. Their values are made up."""

import tracemalloc
import warnings
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from tests.sites import one_bus, write_case

pytestmark = pytest.mark.filterwarnings("error::pp_microgrid_ems.InputWarning")
VALUES = [12.5, 7.25, -3.0, 40.0]
START = datetime(2024, 5, 17)


def read(tmp_path, content, **options):
    file = tmp_path / "export.csv"
    file.write_text(content, "utf-8")
    return ems.read_profiles(file, **options)


def table(header, row, minutes=60, footer="", values=VALUES):
    """In `row`, `a` and `b` are the start and the end, `n` counts from 1, and `c` has a decimal comma."""
    lines = [header]
    for k, value in enumerate(values):
        a = START + timedelta(minutes=minutes * k)
        b = a + timedelta(minutes=minutes)
        epoch = int((a - datetime(1970, 1, 1)).total_seconds())
        fields = {"v": value, "c": str(value).replace(".", ","), "n": k + 1, "epoch": epoch}
        lines.append(row.format(a=a, b=b, serial=45429 + k * minutes / 1440, **fields))
    return "\n".join(lines) + "\n" + footer


def assert_series(found, start="2024-05-17", minutes=60, values=VALUES):
    expected = pd.date_range(start, periods=len(values), freq=f"{minutes}min")
    assert [str(stamp) for stamp in found.index] == [str(stamp) for stamp in expected]
    assert found.tolist() == pytest.approx(values)


# The header, a row, and the zone in which the first row begins at midnight.
HOURLY = {
    "range": ("MTU,x", "{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M},{v}", ""),
    "range with zones": ("MTU,x", "{a:%d/%m/%Y %H:%M} (CEST) - {b:%d/%m/%Y %H:%M} (CEST),{v}", "+02:00"),
    "tight range": ("time,x", "{a:%Y-%m-%d %H:%M}-{b:%H:%M},{v}", ""),
    "iso interval": ("period,x", "{a:%Y-%m-%dT%H:%M}Z/{b:%Y-%m-%dT%H:%M}Z,{v}", "Z"),
    "range of hours": (";Hours;x", "{a:%d-%m-%Y};{a:%H}\u00a0-\u00a0{b:%H};{c}", ""),
    "start and end": ("von;bis;x", "{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{c}", ""),
    "end and start": ("x, End, Start", "{v}, {b:%Y-%m-%dT%H:%M}+01:00, {a:%Y-%m-%dT%H:%M}+01:00", "+01:00"),
    "inclusive end": ("DATE,START TIME,END TIME,x", "{a:%Y-%m-%d},{a:%H:%M},{a:%H}:59,{v}", ""),
    "interval ending": ("Interval Ending,x", "{b:%m/%d/%Y %H:%M},{v}", ""),
    "hour ending": ("Date,HE,x", "{a:%m/%d/%Y},{n},{v}", ""),
    "numbered hours": ("YYYYMMDD,HH,x", "{a:%Y%m%d},{n},{v}", ""),
    "epoch seconds": ("ts,x", "{epoch},{v}", "Z"),
    "epoch milliseconds": ("start_timestamp,x", "{epoch}000,{v}", "Z"),
    "epoch nanoseconds": ("name,time,x", "meter,{epoch}000000000,{v}", "Z"),
    "excel serial": ("Date,x", "{serial:.5f},{v}", ""),
    "month name": ("time,x", "{a:%d-%b-%y %H:%M},{v}", ""),
    "month name first": ("time,x", '"{a:%B %d, %Y %I:%M %p}",{v}', ""),
    "german month": ("Zeit;x", "17. Mai 2024 {a:%H:%M};{c}", ""),
    "weekday": ("time,x", '"{a:%a, %d %b %Y %H:%M:%S} GMT",{v}', "Z"),
    "unix date": ("time,x", "{a:%a %b %d %H:%M:%S} UTC {a:%Y},{v}", "Z"),
    "time first": ("time,x", "{a:%H:%M %d/%m/%Y},{v}", ""),
    "am and pm": ("time,x", "5/17/2024 {a:%I:%M:%S %p},{v}", ""),
    "dots in times": ("Aika;x", "17.5.2024 {a:%H.%M};{c}", ""),
    "compact": ("time,x", "{a:%Y%m%d:%H%M},{v}", ""),
    "digits alone": ("MESS_DATUM;x", "{a:%Y%m%d%H};{v}", ""),
    "parts": ("YEAR,MO,DY,HR,x", "{a.year},{a.month},{a.day},{a.hour},{v}", ""),
    "utc plus": ("time,x", "{a} UTC+2,{v}", "+02:00"),
    "gmt minus": ("time,x", "{a} GMT-0500,{v}", "-05:00"),
    "abbreviation": ("time,x", "{a} CEST,{v}", "+02:00"),
    "zone in brackets": ("time,x", "{a:%Y-%m-%dT%H:%M}+05:30[Asia/Kolkata],{v}", "+05:30"),
    "row of units": ("time,x\n,kW", "{a},{v}", ""),
    "preamble": ("Site,Mill\nFrom,2024-05-17\nRows,4\n\ntime,x", "{a},{v}", ""),
    "comments": ("# made by a logger, version 2\n# 1,2\ntime,x", "{a},{v}", ""),
}


@pytest.mark.parametrize("shape", HOURLY)
def test_each_way_to_write_the_time(tmp_path, shape):
    header, row, zone = HOURLY[shape]
    found = read(tmp_path, table(header, row))["x"]
    assert_series(found, f"2024-05-17 00:00{zone}")


@pytest.mark.parametrize("footer", ["Total,56.75\n", "\nSumme,56.75\nMax,40\n", "\nSource: a meter\n"])
def test_totals_and_footers_are_no_rows(tmp_path, footer):
    assert_series(read(tmp_path, table("time,x", "{a},{v}", footer=footer))["x"])


@pytest.mark.parametrize("time", ["{n:02}:00", "{b:%H:%M}"])
def test_a_day_from_0100_to_midnight_begins_at_midnight(tmp_path, time):
    values = list(range(24))
    found = read(tmp_path, table("Date,Time,x", f"{{a:%m/%d/%Y}},{time},{{v}}", values=values))
    assert_series(found["x"], values=values)


def test_stamps_that_close_their_rows(tmp_path):
    assert_series(read(tmp_path, table("time,x", "{b},{v}", 15), stamps="end")["x"], minutes=15)


@pytest.mark.parametrize(
    ("cells", "separator"),
    [
        (["870,5", "1.020,75", "1.234.567,0"], ";"),
        (['"870.5"', '"1,020.75"', '"1,234,567"'], ","),
        (["870,5", "1 020,75", "1\u202f234\u202f567"], ";"),
        (["870.5", "1'020.75", "1'234'567"], ";"),
    ],
)
def test_thousands_separators(tmp_path, cells, separator):
    found = read(tmp_path, table(f"time{separator}x", f"{{a}}{separator}{{v}}", values=cells))
    assert found["x"].tolist() == [870.5, 1020.75, 1234567]


def test_a_point_that_may_group_thousands_is_never_read_silently(tmp_path):
    content = table("Zeit;x", "{a:%d.%m.%Y %H:%M};{v}", values=["870", "1.020"])
    with pytest.warns(ems.InputWarning, match="read as 1020"):
        assert read(tmp_path, content)["x"].tolist() == [870, 1020]
    content = content.replace("870", "1.340")
    with pytest.raises(ems.InputError, match="Pass decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",")["x"].tolist() == [1340, 1020]
    assert read(tmp_path, content, decimal=".")["x"].tolist() == [1.34, 1.02]


def test_a_two_digit_year_names_the_option_that_settles_it(tmp_path):
    content = "time,x\n03/04/05 00:00,1\n03/04/05 01:00,2\n"
    with pytest.raises(ems.InputError, match=r"two-digit year.*dayfirst"):
        read(tmp_path, content)
    assert read(tmp_path, content, dayfirst=True).index[0] == pd.Timestamp("2005-04-03")


@pytest.mark.parametrize(
    ("header", "name", "factor"),
    [
        ("Load [W]", "load.0.p_mw", 1e-6),
        ("Load (kW)", "load.0.p_mw", 1e-3),
        ("Verbrauch [kWh]", "load.0.p_mw", 4e-3),
        ("energy_wh", "load.0.p_mw", 4e-6),
        ("Q kvar", "load.0.q_mvar", 1e-3),
        ("Price (EUR/kWh)", "ext_grid.0.buy_eur_per_mwh", 1000),
        ("Preis [ct/kWh]", "ext_grid.0.buy_eur_per_mwh", 10),
        ("Prix (c€/kWh)", "ext_grid.0.buy_eur_per_mwh", 10),
        ("Rate (GBp/kWh)", "ext_grid.0.buy_eur_per_mwh", 10),
        ("Rate (GBP/kWh)", "ext_grid.0.buy_eur_per_mwh", 1000),
        ("Rate (US$/kWh)", "ext_grid.0.buy_eur_per_mwh", 1000),
        ("Last [kWh/h]", "load.0.p_mw", 1e-3),
        ("Price [$/MWh]", "ext_grid.0.buy_eur_per_mwh", 1),
        ("Load [kW]", "homes", 1),
    ],
)
def test_columns_converts_the_unit_of_the_header(tmp_path, header, name, factor):
    found = read(tmp_path, table(f"time,{header},other", "{a},{v},1", 15), columns={header: name})
    assert list(found) == [name]
    assert found[name].tolist() == pytest.approx(np.multiply(VALUES, factor))


def test_a_unit_that_does_not_fit_the_name_is_refused(tmp_path):
    with pytest.raises(ems.InputError, match="EUR/MWh"):
        read(tmp_path, table("time,P [EUR/MWh]", "{a},{v}"), columns={"P [EUR/MWh]": "load.0.p_mw"})


def test_energy_is_divided_by_the_length_of_its_own_row(tmp_path):
    stamps = [
        *pd.date_range(START, periods=4, freq="h"),
        *pd.date_range("2024-05-17 04:00", periods=4, freq="15min"),
    ]
    content = "time,E [MWh]\n" + "".join(f"{stamp},1\n" for stamp in stamps)
    assert (
        read(tmp_path, content, columns={"E [MWh]": "load.0.p_mw"}).iloc[:, 0].tolist() == [1] * 4 + [4] * 4
    )


@pytest.mark.parametrize(("one", "other"), [("north", "south"), ("101", "102")])
def test_long_format_gives_a_column_for_each_series(tmp_path, one, other):
    found = read(tmp_path, table("time,meter,value", f"{{a}},{one},{{v}}\n{{a}},{other},{{n}}"))
    assert_series(found[one])
    assert_series(found[other], values=[1, 2, 3, 4])


def test_sensors_with_stamps_of_their_own_hold_their_values(tmp_path):
    rows = [("pv", 5, "10:00:00"), ("pv", 7, "10:42:10"), ("house", 1, "10:00:00"), ("house", 2, "10:03:30")]
    content = "".join(f"sensor.{name},{value},2024-05-17T{time}Z\n" for name, value, time in rows)
    found = read(tmp_path, "entity_id,state,last_changed\n" + content)
    assert found.to_dict("list") == {"sensor.pv": [5, 5, 7], "sensor.house": [1, 2, 2]}


@pytest.mark.parametrize(
    ("gaps", "expected"), [("hold", [0, 0, 0, 3, 4, 4, 6, 7, 8]), ("interpolate", range(9))]
)
def test_missing_rows_and_values_are_filled_and_counted(tmp_path, gaps, expected):
    cells = {0: 0, 1: "unavailable", 3: 3, 4: 4, 5: "", 6: 6, 7: 7, 8: 8}
    content = "time,x\n" + "".join(f"2024-05-17 {hour:02}:00,{cell}\n" for hour, cell in cells.items())
    with pytest.raises(ems.InputError, match='gaps="hold"'):
        read(tmp_path, content)
    with pytest.warns(ems.InputWarning, match="3 missing values"):
        found = read(tmp_path, content, gaps=gaps)["x"]
    assert_series(found, values=list(expected))


def test_jitter_is_removed_and_hides_no_gap(tmp_path):
    seconds = [0, 900, 1801, 2699, 3600, 4502, 5400]
    content = "time,x\n" + "".join(f"{START + timedelta(seconds=s)},1\n" for s in seconds)
    with pytest.warns(ems.InputWarning, match="3 of its stamps are moved"):
        assert_series(read(tmp_path, content)["x"], minutes=15, values=[1] * 7)
        with pytest.raises(ems.InputError, match="gap from 2024-05-17 01:30:00 to 2024-05-17 09:00:00"):
            read(tmp_path, content + "2024-05-17 09:00:00,1\n2024-05-17 09:15:00,1\n")


def test_a_bare_list_takes_its_time_from_the_options(tmp_path):
    content = "".join(f"{value}\n" for value in VALUES)
    with pytest.raises(ems.InputError, match="pass start and freq"):
        read(tmp_path, content)
    found = read(tmp_path, content, start="2024-05-17", freq="30min")
    assert_series(found["value"], minutes=30)


def test_a_typical_year_is_moved_into_one(tmp_path):
    stamps = pd.date_range("2023-01-30", periods=96, freq="h")
    content = "".join(f"{2009 if s.month == 1 else 2014}{s:%m%d:%H%M},{k}\n" for k, s in enumerate(stamps))
    with pytest.warns(ems.InputWarning, match="different years"):
        assert_series(read(tmp_path, "time,x\n" + content)["x"], "2009-01-30", values=list(range(96)))


def test_changing_offsets_keep_the_local_clock_when_saved(tmp_path):
    stamps = pd.date_range("2024-03-10", periods=6, freq="h", tz="America/Chicago")
    found = read(tmp_path, "time,load.0.p_mw\n" + "".join(f"{stamp.isoformat()},1\n" for stamp in stamps))
    assert found.index.hour.tolist() == [0, 1, 3, 4, 5, 6]
    ems.simulate(one_bus(utility=True), found, progress=False).save(tmp_path / "out")
    assert ems.load_result(tmp_path / "out").steps.index.hour.tolist() == [0, 1, 3, 4, 5, 6]


def test_a_case_takes_the_options_from_its_settings(tmp_path):
    folder = write_case(tmp_path / "case", one_bus(utility=True), pd.DataFrame(), ems.Settings())
    (folder / "profiles.csv").write_text(table("Zeit;Last [kWh]", "{b:%d.%m.%Y %H:%M};{c}", 30))
    section = '[profiles]\nstamps = "end"\ntz = "Europe/Vienna"\ncolumns = {"Last [kWh]" = "load.0.p_mw"}\n'
    (folder / "settings.toml").write_text(section)
    found = ems.load_case(folder).profiles["load.0.p_mw"]
    assert_series(found, "2024-05-17 00:00+02:00", 30, [value / 500 for value in VALUES])
    (folder / "settings.toml").write_text(section.replace("stamps", "stamp"))
    with pytest.raises(ems.InputError, match=r'settings\.toml.*Did you mean "stamps"'):
        ems.load_case(folder)


def test_a_sheet_is_chosen_by_name_and_a_stray_cell_takes_no_memory(tmp_path):
    workbook = openpyxl.Workbook()
    sheet = workbook.create_sheet("Data")
    sheet.append(["time", "x"])
    for k in range(2000):
        sheet.append([START + timedelta(hours=k), k])
    sheet["XFD1500"] = "stray"
    workbook.save(tmp_path / "book.xlsx")
    with pytest.raises(ems.InputError, match="pass sheet, as one of: Data"):
        ems.read_profiles(tmp_path / "book.xlsx")
    tracemalloc.start()
    with pytest.warns(ems.InputWarning, match='line 1500: "stray"'):
        found = ems.read_profiles(tmp_path / "book.xlsx", sheet="Data")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_series(found["x"], values=list(range(2000)))
    # 2000 rows of 16,384 cells would take 260 MB.
    assert peak_bytes < 30e6


def test_too_many_cells_are_refused_before_they_are_read(tmp_path):
    header = "time," + ",".join(f"c{k}" for k in range(1000))
    with pytest.raises(ems.InputError, match="limit of 60,000,000 cells"):
        read(tmp_path, header + "\n" + "2024-01-01,1\n" * 61_000)


DATES = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%b-%Y",
    "%b %d %Y",
    "%d.%m.%y",
    "%m/%d/%y",
)
TIMES = "%H:%M", "%H:%M:%S", "%I:%M %p", "%H.%M", "%H:%M:%S.000"
NUMBERS = "{:.1f}", "{:.3f}", "{:,.2f}", "{:,.0f}", "{:.4e}"


@settings(max_examples=300)
@given(
    start=st.datetimes(datetime(2001, 1, 1), datetime(2035, 1, 1)),
    minutes=st.sampled_from([5, 15, 30, 60]),
    values=st.lists(st.integers(-5000, 5_000_000), min_size=2, max_size=60),
    formats=st.tuples(*map(st.sampled_from, (DATES, TIMES, NUMBERS))),
    is_continental=st.booleans(),
    is_range=st.booleans(),
    is_reversed=st.booleans(),
)
def test_a_file_is_read_right_or_says_what_it_assumed(
    tmp_path_factory, start, minutes, values, formats, is_continental, is_range, is_reversed
):
    date, time, number = formats
    stamps = pd.date_range(pd.Timestamp(start).floor("h"), periods=len(values) + 1, freq=f"{minutes}min")
    marks = str.maketrans(".,", ",." if is_continental else ".,")
    rows = []
    for k, value in enumerate(values):
        stamp = f"{stamps[k]:{date} {time}}" + is_range * f" - {stamps[k + 1]:{date} {time}}"
        rows.append(f"{stamp};{number.format(value).translate(marks)}\n")
    content = "time;x\n" + "".join(rows[::-1] if is_reversed else rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ems.InputWarning)
        try:
            found = read(tmp_path_factory.getbasetemp(), content)["x"]
        except (ems.InputError, ems.InputWarning) as doubt:
            assert "Pass dayfirst" in str(doubt) or "Pass decimal" in str(doubt)
            return
    assert found.index.tolist() == stamps[:-1].tolist()
    assert found.tolist() == pytest.approx(values, rel=1e-4)


@settings(max_examples=300)
@given(
    st.sampled_from(list(HOURLY)),
    st.lists(st.tuples(st.integers(0, 400), st.text('019.,;:-/ T"\n', max_size=3)), max_size=4),
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path_factory, shape, damage):
    content = table(*HOURLY[shape][:2])
    for place, text in damage:
        place %= len(content)
        content = content[:place] + text + content[place + 1 :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ems.InputWarning)
        try:
            found = read(tmp_path_factory.getbasetemp(), content)
        except ems.InputError as error:
            assert "export.csv" in str(error)
            return
    assert found.index.is_monotonic_increasing
    assert np.isfinite(found.select_dtypes(float)).all(axis=None)


def test_a_series_named_like_a_time_stays_a_series(tmp_path):
    found = read(tmp_path, "time,period,end use\n2024-05-17 00:00,0.5,2\n")
    assert found.to_dict("list") == {"period": [0.5], "end use": [2]}


@pytest.mark.parametrize(
    ("header", "more"),
    [
        ("# Unit: kWh\ntime,x", ""),
        ("Unité,kWh\ntime,x", ""),
        ("All values in kWh\ntime,x", ""),
        ("time,x,Eenheid", ",kWh"),
        ("time,x,Read Type", ",Active Import (kWh)"),
    ],
)
def test_a_unit_may_stand_outside_the_header(tmp_path, header, more):
    found = read(tmp_path, table(header, "{a},{v}" + more, 15), columns={"x": "load.0.p_mw"})
    assert found["load.0.p_mw"].tolist() == pytest.approx(np.multiply(VALUES, 4e-3))


def test_a_zone_may_stand_in_a_sentence(tmp_path):
    found = read(tmp_path, table("All times are in UTC.\ntime,x", "{a},{v}"), tz="Europe/Berlin")
    assert_series(found["x"], "2024-05-17 02:00+02:00")


def test_a_series_that_ends_early_is_not_held_silently(tmp_path):
    content = table("time,channel,value", "{a},import,{v}") + "2024-05-17 00:00:00,export,5\n"
    with pytest.raises(ems.InputError, match='"export": it ends at 2024-05-17 01:00:00'):
        read(tmp_path, content)
