"""Invented readings in NOAA's layouts: hourly precipitation, GHCN's scales, and buoys."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from htsm import InputError, read

NAN = np.nan
FLAGGED = "STATION,STATION_NAME,DATE,{},Measurement Flag,Quality Flag,Units\n"


def hourly(*rows):
    """From (day of March, hour, value, measurement flag)."""
    lines = (f"COOP:1,200103{d:02} {h:02}:00,{v},{flag}\n" for d, h, v, flag in rows)
    return "STATION,DATE,HPCP,Measurement Flag\n" + "".join(lines)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("flags", [True, False])
def test_dry_hours_are_zero_outside_the_gaps(write, seed, flags):
    rng = np.random.default_rng(seed)
    starts = pd.date_range("2001-01-01", "2001-04-30 23:00", freq="h")
    truth = (rng.exponential(0.2, (len(starts), 2)) * (rng.random((len(starts), 2)) < 0.04)).round(
        2
    )
    truth[-1] = 0.01
    rows = []
    for site, own in enumerate(truth.T):
        marks = dict.fromkeys(np.flatnonzero((starts.day == 1) & (starts.hour == 0)), "g")
        cells = own.copy()
        for first, (opens, closes) in zip((100, 300, 900), ("[]", "{}", "aA"), strict=True):
            first += rng.integers(50)
            last = first + rng.integers(2, 90)
            own[first : last + 1], cells[first:last] = NAN, 0
            marks[first], marks[last] = opens, closes
            cells[first], cells[last] = 999.99, 7.5 if closes == "A" else 999.99
        if site:  # The gauge is shut in March.
            own[starts.month == 3] = NAN
        for k in np.flatnonzero((cells > 0) | np.isin(range(len(own)), list(marks))):
            if not (site and starts[k].month == 3):
                end = f"{starts[k] + pd.Timedelta(hours=1):%Y%m%d %H:%M}"
                rows.append(f"COOP:{site},{end},{cells[k]}" + f",{marks.get(k, '')}" * flags)
    header = "STATION,DATE,HPCP" + ",Measurement Flag" * flags
    network = read(write("\n".join([header, *rng.permutation(rows)])))
    order = np.argsort(network.station_ids)
    assert list(network.times) == list(starts)
    assert_array_equal(network.values[:, order], truth)
    days = truth.reshape(-1, 24, 2).sum(axis=1)
    assert_allclose(network.sums(1).values[:, order], days[~np.isnan(days).all(axis=1)])


def test_a_record_may_begin_inside_a_gap(write):
    text = hourly((1, 1, 0, "g"), (1, 3, 999.99, "]"), (1, 5, 0.2, ""))
    assert_array_equal(read(write(text)).values[:, 0], [0, NAN, NAN, 0, 0.2])


def test_unknown_values_bracket_a_gap_though_their_flags_are_blank(write):
    text = hourly((1, 1, 999.99, ""), (1, 3, 999.99, ""), (1, 5, 0.2, ""))
    assert_array_equal(read(write(text)).values[:, 0], [NAN, NAN, NAN, 0, 0.2])


@pytest.mark.parametrize(("name", "minutes"), [("HPCP", 60), ("QPCP", 15)])
@pytest.mark.parametrize("flag", "QqRX")
def test_failed_precipitation_is_missing(write, name, minutes, flag):
    ends = pd.date_range("2001-03-01 01:00", periods=3, freq=f"{minutes}min")
    rows = zip(ends, (0.1, 7.5, 0.2), (" ", flag, " "), strict=True)
    text = FLAGGED.format(name) + "".join(f"COOP:1,A,{t},{v}, ,{q},HT\n" for t, v, q in rows)
    network = read(write(text))
    assert_array_equal(network.values[:, 0], [0.1, NAN, 0.2])
    assert (network.times[1], network.units) == (ends[0], "")


def test_a_gauges_level_is_no_amount(write):
    rows = zip(("00", "15", "30", "45"), (8.1, 8.2, 8.5, 8.6), strict=True)
    text = FLAGGED.format("QGAG") + "".join(f"COOP:1,A,20010301 01:{m},{v},,,HT\n" for m, v in rows)
    with pytest.raises(InputError, match="QGAG is a gauge's level.*QPCP"):
        read(write(text))
    assert_array_equal(read(write(text), accumulated=True).values[:, 0], [NAN, 0.1, 0.3, 0.1])


def test_hourly_precipitation_from_the_web_service(write):
    rows = ((1, ",", 10), (2, "a,", 99999), (4, "A,", 250), (6, ",", 20), (7, ",Q", 900))
    text = "date,datatype,station,attributes,value\n"
    text += "".join(f'2001-03-01T0{h}:00:00,HPCP,COOP:1,"{a}",{v}\n' for h, a, v in rows)
    for source in (write(text), pd.read_csv(write(text))):
        network = read(source)
        assert_array_equal(network.values[:, 0], [10, NAN, NAN, NAN, 0, 20, NAN])
        assert network.times[0] == pd.Timestamp("2001-03-01")


@pytest.mark.parametrize(
    "cells", ["0.0 12.0 3.0 85.0 7.0 0.5 20.0", "0.0 12.0 3.0 85.0", "0 12 3 85 7 0.5 20", "0 12 3"]
)
def test_whole_millimetres_are_not_tenths(write, cells):
    rows = (f"XXM00000001,A,2001-03-0{d},{v}\n" for d, v in enumerate(cells.split(), 1))
    network = read(write("STATION,NAME,DATE,PRCP\n" + "".join(rows)))
    assert network.values[:, 0].tolist() == list(map(float, cells.split()))


def test_a_cold_station_is_in_tenths_like_the_others(write):
    header = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,TMAX,TMAX_ATTRIBUTES\n"
    rows = enumerate((83, 106, 61, 117), 1)
    text = header + "".join(f'USR0000XRID,2001-03-0{d},44,-71,9,A,{v},"H,,U"\n' for d, v in rows)
    ridge = write(text, "ridge.csv")
    assert read(ridge).values[:, 0].tolist() == [8.3, 10.6, 6.1, 11.7]

    unknown = "STATION,NAME,DATE,TMAX\nUSC00000002,B,2001-03-01,50\n"
    with pytest.raises(InputError, match=r"other units, or in tenths.*TMAX \(°C\)"):
        read([ridge, write(unknown)])
    for units, value in {"°F": 10, "°C": 50, "0.1 °C": 5}.items():
        stated = write(unknown.replace("TMAX", f"TMAX ({units})"))
        assert read([ridge, stated], variable="TMAX").values[0].tolist() == [8.3, value]


@pytest.mark.parametrize("network", "01CEMNPRSW")
def test_every_network_of_ghcn(write, network):
    rows = enumerate(("0,,", "254,,", "9000,,O", "13,,"), 1)
    text = "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n"
    text += "".join(f"US{network}00XX0001,1880030{day},PRCP,{cells},F,\n" for day, cells in rows)
    assert_array_equal(read(write(text)).values[:, 0], [0, 25.4, NAN, 1.3])


BUOY = (
    "#YY  MM DD hh mm WDIR WSPD  WVHT   PRES  ATMP\n#yr  mo dy hr mn degT m/s      m    hPa  degC\n"
    "{0} 01 02 00 50  99  6.8  3.28  999.0 999.0\n{0} 01 02 01 50 999 99.0 99.00 9999.0   9.9\n"
    "{0} 01 02 02 50  80  5.0  2.50 1001.0   8.0\n"
    "{0} 01 02 03 50 200  4.0  2.00  990.0   7.0\n"
)


@pytest.mark.parametrize(
    ("variable", "values", "units"),
    [
        ("WVHT", [3.28, NAN, 2.5, 2], "m"),
        ("WSPD", [6.8, NAN, 5, 4], "m/s"),
        ("WDIR", [99, NAN, 80, 200], ""),
        ("PRES", [999, NAN, 1001, 990], "hPa"),
        ("ATMP", [NAN, 9.9, 8, 7], "°C"),
    ],
)
def test_buoys(write, variable, values, units):
    names = [(buoy, year) for buoy in ("49001", "abcd1") for year in (2014, 2015)]
    network = read([write(BUOY.format(y), f"{b}h{y}.txt") for b, y in names], variable=variable)
    assert (network.station_ids, network.units) == (["49001", "abcd1"], units)
    assert_array_equal(network.values.T, [values * 2] * 2)
    assert network.times[1] == pd.Timestamp("2014-01-02 01:50")


def test_old_and_live_buoys(write):
    old = write("YY MM DD hh WD WSPD BAR\n96 02 21 03 110 03.1 1012.0\n", "49001h1996.txt")
    live = write(BUOY.format(2024).replace("9999.0", "MM"), "49001.txt")
    network = read([old, live], variable="PRES")
    assert_array_equal(network.values[:, 0], [1012, 999, NAN, 1001, 990])
    assert network.times[0] == pd.Timestamp("1996-02-21 03:00")
    assert read(old, variable="WSPD", time_column="YY,MM,DD,hh").times[0] == network.times[0]
