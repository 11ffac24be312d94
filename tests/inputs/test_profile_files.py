import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from tests.sites import hourly, one_bus

HEADER = ["time", "load.0.p_mw", "Süd", "ext_grid.0.in_service"]
STAMPS = pd.date_range("2024-04-12 22:00", periods=4, freq="h", name="time")
VALUES = [[0.25, 1.0, 1], [1.125, 0.5, 0], [0.75, 0.0, 1], [12.5, 0.125, 1]]
CLEAN = pd.DataFrame(np.array(VALUES, float), STAMPS, HEADER[1:])


def text(sep=",", stamp="%Y-%m-%d %H:%M", decimal=".", header=HEADER, end="\n", order=range(4), quote=""):
    rows = [
        [f"{STAMPS[k]:{stamp}}", *(str(value).replace(".", decimal) for value in VALUES[k])] for k in order
    ]
    return end.join(sep.join(f"{quote}{cell}{quote}" for cell in row) for row in [header, *rows]) + end


WAYS = {
    "commas": text(),
    "semicolons": text(";"),
    "tabs": text("\t"),
    "decimal commas": text(";", decimal=","),
    "quoted decimal commas": text(",", decimal=",", quote='"'),
    "windows line ends": text(end="\r\n"),
    "old mac line ends": text(end="\r"),
    "title": "Profiles, of 2024\n\n" + text(),
    "title with a date": "12.04.2024 export\n" + text(";"),
    "excel's sep line": "sep=;\n" + text(";"),
    "empty rows": text(end="\n\n") + ",,,\n",
    "empty column": text(end=",\n"),
    "empty first column": "," + text(end="\n,"),
    "spaces": text(" ; "),
    "upper case": text(header=["TIME", "LOAD.0.P_MW", "Süd", "Ext_Grid.0.In_Service"]),
    "flags as words": text().replace(",1\n", ",TRUE\n").replace(",0\n", ",False\n"),
    "iso with a T": text(stamp="%Y-%m-%dT%H:%M:%S"),
    "day first with dots": text(";", stamp="%d.%m.%Y %H:%M"),
    "day first with slashes": text(stamp="%d/%m/%Y %H:%M"),
    "month first": text(stamp="%m/%d/%Y %I:%M %p"),
    "date and time apart": text(stamp="%d.%m.%Y,%H:%M", header=["Date", *HEADER]),
    "row numbers": "".join(f"{k or ''},{row}\n" for k, row in enumerate(text().splitlines())),
    "midnight as 24:00": text().replace("2024-04-13 00:00", "2024-04-12 24:00"),
    "unsorted": text(order=[2, 0, 3, 1]),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"]


def read(tmp_path, content, encoding="utf-8", **options):
    file = tmp_path / "profiles.csv"
    file.write_bytes(content.encode(encoding))
    return ems.read_profiles(file, **options)


def assert_clean(found, expected=CLEAN):
    pd.testing.assert_frame_equal(found, expected, check_freq=False, check_index_type=False)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_way_of_saving_gives_the_clean_table(tmp_path, way, encoding):
    assert_clean(read(tmp_path, WAYS[way], encoding))


@pytest.mark.parametrize("layout", [{}, {"startrow": 3, "startcol": 1}])
@pytest.mark.parametrize("is_split", [False, True])
def test_excel(tmp_path, layout, is_split):
    table = (
        CLEAN.set_axis(pd.MultiIndex.from_arrays([STAMPS.date, STAMPS.time], names=["date", "time"]))
        if is_split
        else CLEAN
    )
    table.reset_index().to_excel(tmp_path / "profiles.xlsx", index=False, **layout)
    assert_clean(ems.read_profiles(tmp_path / "profiles.xlsx"))


@pytest.mark.parametrize("offset", ["+02:00", "+0200", " +02"])
def test_offsets_keep_the_instant(tmp_path, offset):
    found = read(tmp_path, text(stamp=f"%Y-%m-%d %H:%M{offset}"), tz="Europe/Berlin")
    assert_clean(found, CLEAN.tz_localize("Europe/Berlin"))


def test_another_code_page_can_be_named(tmp_path):
    file = tmp_path / "profiles.csv"
    file.write_bytes("time,síť\n2024-01-01,1\n".encode("cp1250"))
    assert list(ems.read_profiles(file, encoding="cp1250")) == ["síť"]


def test_a_column_of_remarks_is_kept_as_text(tmp_path):
    found = read(
        tmp_path, text().replace("in_service\n", "in_service,note\n").replace(",0\n", ",0,tripped\n")
    )
    assert_clean(found, CLEAN.assign(note=["", "tripped", "", ""]))


def test_an_ambiguous_date_names_the_option_that_settles_it(tmp_path):
    content = "time,x\n03/04/2024 00:00,1\n03/04/2024 01:00,2\n"
    with pytest.raises(
        ems.InputError, match=r'"03/04/2024 00:00" may have the day or the month first.*dayfirst'
    ):
        read(tmp_path, content)
    assert [read(tmp_path, content, dayfirst=flag).index[0].month for flag in (True, False)] == [4, 3]


@pytest.mark.parametrize(("day", "hours"), [("2016-03-27", 23), ("2016-10-30", 25)])
@pytest.mark.parametrize("way", ["plain", "newest first", "with tz", "offsets", "plain frame"])
def test_a_day_with_a_clock_change_has_its_true_length(tmp_path, day, hours, way):
    stamps = pd.date_range(day, periods=2 * hours, freq="30min", tz="Europe/Berlin")
    load_mw, pattern = np.arange(2 * hours) / 100, "%d.%m.%Y %H:%M" + "%z" * (way == "offsets")
    rows = [f"{stamp:{pattern}};{p_mw}\n" for stamp, p_mw in zip(stamps, load_mw, strict=True)]
    rows = "".join(rows[:: -1 if way == "newest first" else 1])
    series = read(tmp_path, "time;load.0.p_mw\n" + rows, tz="Europe/Berlin" if way == "with tz" else None)
    if way == "plain frame":
        series = pd.DataFrame({"load.0.p_mw": load_mw}, stamps.tz_localize(None))
    net = one_bus(utility=True)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    result = ems.simulate(net, series, hourly(1, horizon_minutes=[30]), progress=False)
    assert result.steps.index.tolist() == stamps.tolist()
    np.testing.assert_allclose(result["res_load.p_mw"][0], load_mw, atol=1e-12)
    assert result.summary["cost_eur"] == pytest.approx(100 * load_mw.sum() / 2)
    result.save(tmp_path / "out")
    assert ems.load_result(tmp_path / "out").steps.index.tolist() == stamps.tolist()


LONG = "time,x\n" + "".join(f"2024-01-01 {hour:02}:00,1\n" for hour in range(12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("1.125", ""), 'line 3, column "load.0.p_mw": the value is missing'),
        (text().replace("1.125", "NaN"), 'line 3, column "load.0.p_mw": "NaN" is not a plain number'),
        (text().replace("1.125", "1.1 MW"), 'line 3, column "load.0.p_mw": "1.1 MW" is not a plain number'),
        (text(";").replace("1.125", "1,125"), 'line 3, column "load.0.p_mw": "1,125" is not a plain number'),
        (text(order=[0, 1, 1, 2]), 'line 4: "2024-04-12 23:00" stands twice'),
        (text().replace("2024-04-13 00:00", "noon"), 'line 4: "noon" is not a time'),
        (text(header=["time", "x", "x", "y"]), 'line 1: the column "x" stands twice'),
        (
            LONG.replace("2024-01-01 05:00,1\n", ""),
            'line 7, column "time": there is a gap from 2024-01-01 04:00',
        ),
        (
            text().replace("2024-04-12 22:00", "late"),
            'line 2: this is neither a header nor a row with a time ("late")',
        ),
        (text(";", decimal=",").replace("12,5", "1.250"), 'line 5, column "load.0.p_mw": "1.250" is not'),
        (
            "time,x\n" + "".join(f"2016-10-30 0{hour}:00,1\n" for hour in (2, 0, 3, 2, 1)),
            "stands twice at a clock change",
        ),
        ("", "no header"),
        ("time,x\n", "no header above a row that starts with a date"),
    ],
)
def test_a_fault_is_named_with_file_line_and_column(tmp_path, content, message):
    with pytest.raises(ems.InputError, match=r"profiles\.csv") as caught:
        read(tmp_path, content)
    assert message in str(caught.value)


def test_a_column_that_names_nothing_is_traced_to_its_file(tmp_path):
    (finding,) = ems.check(one_bus(utility=True), read(tmp_path, LONG.replace("x", "load.0.p_wm")))
    assert 'profiles.csv, column "load.0.p_wm"' in finding
    assert 'Did you mean "p_mw"?' in finding


def test_what_is_too_large_or_a_pickle_is_not_opened(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(501 * 10**6)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as workbook:
        workbook.write(tmp_path / "huge.csv")
    (tmp_path / "profiles.pkl").write_bytes(pickle.dumps(CLEAN))
    for name, message in (
        ("huge.csv", "limit of 500 MB"),
        ("packed.xlsx", "limit of 500 MB"),
        ("profiles.pkl", "pickle"),
    ):
        with pytest.raises(ems.InputError, match=message):
            ems.read_profiles(tmp_path / name)
