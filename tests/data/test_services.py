"""Invented readings from national services: their periods, clocks, flags and instruments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from htsm import InputError, read

NAN = np.nan


def told(network):
    return " ".join(network.notes)


RAIN = "Precipitation in the 24 hours before 9am (local time) in mm"
HEAT = "Maximum temperature in 24 hours after 9am (local time) in Degrees C"


def test_the_bureaus_flags_belong_to_their_own_variable(write):
    text = (
        f"dc,Station Number,Year,Month,Day,{RAIN},Quality of precipitation value,"
        "Number of days of rain within the days of accumulation,"
        "Accumulated number of days over which the precipitation was measured,"
        f"{HEAT},Quality of maximum temperature,Days of accumulation of maximum temperature,#\n"
        "dc,099001,2001,03,01,4.2,Y,1,1,25,Y,2,#\ndc,099001,2001,03,04,180.6,Y,1,3,26,Y,1,#\n"
        "dc,099001,2001,03,05,410.2,W,1,1,27,Y,1,#\ndc,099001,2001,03,06,1.4,Y,1,1,58,S,1,#\n"
    )
    rain, heat = (read(write(text), variable=name) for name in (RAIN, HEAT))
    assert_array_equal(rain.values[:, 0], [4.2, NAN, NAN, 1.4])
    assert_array_equal(heat.values[:, 0], [NAN, 26, 27, NAN])
    assert (rain.station_ids, rain.units, heat.units) == (["099001"], "mm", "°C")
    assert "ends that morning" in told(rain)


@pytest.mark.parametrize(
    ("variable", "stamp", "zone", "start", "units"),
    [
        ("RWS_10", "199807010010", "Europe/Berlin", "1998-07-01 00:00", "mm"),
        ("RWS_10", "199807010010", None, "1998-06-30 23:00", "mm"),
        ("RWS_10", "200807010010", "Europe/Berlin", "2008-07-01 01:00", "mm"),
        ("TT_10", "199807010010", None, "1998-06-30 23:10", "°C"),
        ("R1", "1998070101", None, "1998-07-01 00:00", "mm"),
        ("RS_05", "202007020005", None, "2020-07-02 00:00", "mm"),
        ("RS_05", "202007020000", None, "2020-07-01 23:55", "mm"),
        ("FX_911_6", "2020070200", None, "2020-07-01 18:00", "m/s"),
        ("FX_911_3", "2020070203", None, "2020-07-02 00:00", "m/s"),
        ("SONNENSCHEINDAUER", "2020070110", None, "2020-07-01 09:00", "minutes"),
        ("SONNENSCHEINDAUER", "20200701", None, "2020-07-01", "hours"),
        ("NIEDERSCHLAGSHOEHE", "20200701", "Europe/Berlin", "2020-07-01", "mm"),
    ],
)
def test_dwd_spans_and_clocks(write, variable, stamp, zone, start, units):
    later = stamp[:-2] + ("12" if len(stamp) < 12 else "50")
    text = (
        f"STATIONS_ID;MESS_DATUM;QN_5min;{variable};eor\n1;{stamp};3;9.5;eor\n1;{later};3;1;eor\n"
    )
    network = read(write(text), time_zone=zone)
    assert (network.times[0], network.values[0, 0]) == (pd.Timestamp(start), 9.5)
    assert network.units == units


def test_a_knmi_gauge_is_dated_by_the_start_of_its_day(write):
    network = read(write("STN,YYYYMMDD,   RD,\n999,20010101,  612,\n999,20010102,   10,\n"))
    assert (network.times[0], network.values[0, 0]) == (pd.Timestamp("2000-12-31"), 61.2)


def test_each_code_of_a_peak_is_told(write):
    text = "agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd\n5s\t15s\t10d\t8s\t9s\n"
    for year, codes in enumerate(["1", "O", "2,C", "A", "2,5", ""], 1950):
        text += f"USGS\t1\t{year}-03-01\t900.5\t{codes}\n"
    notes = told(read(write(text)))
    assert all(f"1 value with the code {code}:" in notes for code in "1OCA5")
    assert "2 values with the code 2:" in notes and "code 7" not in notes


CANADA = (
    '"Date/Time","Year","Data Quality","Total Precip (mm)","Total Precip Flag",'
    '"Spd of Max Gust (km/h)","Spd of Max Gust Flag"'
)
CANADIAN_DAYS = [
    f'"1998-04-1{day}","1998","",{cells}'
    for day, cells in enumerate(
        ["1.5,E,<31,", "0.0,C,<31,", "0.0,L,<31,", "96.4,A,54,", "12.0,F,,M", ",T,33,"]
    )
]


@pytest.mark.parametrize("old", [False, True])
def test_canada(write, old):
    above = '"Latitude","45.20"\n"Longitude","-80.10"\n"Climate Identifier","990A001"\n\n' * old
    header = '"Longitude (x)","Latitude (y)","Station Name","Climate ID",' * (not old) + CANADA
    place = '"-80.10","45.20","ALDER LAKE","990A001",' * (not old)
    path = write(above + "\n".join([header, *(place + day for day in CANADIAN_DAYS)]))
    rain, gust = (read(path, variable=name) for name in ("Total Precip", "Spd of Max Gust"))
    assert_array_equal(rain.values[:, 0], [1.5, NAN, NAN, NAN, NAN, 0])
    assert_array_equal(gust.values[:, 0], [30, 30, 30, 54, NAN, 33])
    assert (gust.station_ids, gust.units, rain.units) == (["990A001"], "km/h", "mm")
    assert_array_equal(gust.positions, [[-80.1, 45.2]])
    assert "'<31' is only a bound" in told(gust) and "1 value marked estimated" in told(rain)


def midas(header, *rows, padding=0):
    above = "Conventions,G,BADC-CSV,1\nmidas_station_id,G,00838\nlocation,G,52.1,-1.2\n"
    above += "long_name,prcp_amt,Precipitation amount,mm\nlong_name,max_gust_speed,Gust,knots\n"
    return "\n".join([above + "type,id,char\n" * padding + "data", header, *rows, "end data\n"])


@pytest.mark.parametrize("padding", [0, 400])
def test_met_office_days(write, padding):
    rows = [(1, 7, 1, 4.5, 9), (1, 6, 1, 4.0, 9), (2, 7, 1, 1.1, 9), (3, 7, 1, 80, 109)]
    rows += [(3, 6, 1, 8, 9), (4, 7, 1, 0, 10009), (5, 7, 1, 55, 20009), (31, 7, 26, 142.6, 9)]
    lines = [f"1995-01-{d:02} 00:00:00,{i},{n},838,1001,{v},{q}" for d, i, n, v, q in rows]
    header = "ob_date,id,ob_day_cnt,src_id,rec_st_ind,prcp_amt,prcp_amt_q"
    network = read(write(midas(header, *lines, padding=padding)))
    assert_array_equal(network.values[:, 0], [4.5, 1.1, 8, 0, NAN, NAN])
    assert (network.station_ids, network.units) == (["838"], "mm")
    assert_array_equal(network.positions, [[-1.2, 52.1]])


@pytest.mark.parametrize(("variable", "units"), [("prcp_amt", "mm"), ("max_gust_speed", "knots")])
def test_met_office_hours(write, variable, units):
    rows = [(8, 1, 2), (9, 12, 30), (9, 1, 3), (10, 24, 40), (11, 1, 4)]
    lines = [f"1995-01-01 {hour:02}:00:00,7,{count},838,{value}" for hour, count, value in rows]
    network = read(write(midas(f"ob_end_time,id,ob_hour_count,src_id,{variable}", *lines)))
    assert_array_equal(network.values[:, 0], [2, 3, NAN, 4])
    assert (list(network.times.hour), network.units) == ([7, 8, 9, 10], units)


@pytest.mark.parametrize(
    ("time", "variable", "stamps", "start"),
    [
        ("AAAAMMJJ", "RR", ("20200901", "20200902"), "2020-09-01"),
        ("AAAAMMJJHH", "RR1", ("2020090100", "2020090101"), "2020-08-31 23:00"),
        ("AAAAMMJJHHMN", "RR", ("202009010006", "202009010012"), "2020-09-01"),
        ("AAAAMM", "RR", ("202009", "202010"), "2020-09-01"),
    ],
)
def test_meteo_france(write, time, variable, stamps, start):
    text = f"NUM_POSTE;NOM_USUEL;LAT;LON;ALTI;{time};{variable};Q{variable};TX;QTX\n"
    text += f"09901001;A;44.5;4.2;300;{stamps[0]};1.7;9;20.0;2\n"
    text += f"09901001;A;44.5;4.2;300;{stamps[1]};412.0;2;21.0;1\n"
    network = read(write(text), variable=variable)
    assert_array_equal(network.values[:, 0], [1.7, NAN])
    assert (network.station_ids, network.units) == (["09901001"], "mm")
    assert network.times[0] == pd.Timestamp(start)
    assert network.stations.iloc[0].tolist() == [4.2, 44.5, 300, "A"]


def test_the_fullest_instrument_of_a_site_is_used(write):
    rows = [(1, 1, 9), (1, 3, 1), (2, 3, 2), (3, 1, 8), (4, 3, 4)]
    header = "Date,Source,Site ID,POC,Daily Mean PM2.5 Concentration,UNITS,DAILY_AQI_VALUE,"
    header += "SITE_LATITUDE,SITE_LONGITUDE\n"
    lines = [f"01/0{d}/2019,AQS,010010001,{poc},{v},ug/m3 LC,30,39.4,-76.6\n" for d, poc, v in rows]
    for order in (1, -1):
        network = read(write(header + "".join(lines[::order])))
        assert_array_equal(network.values[:, 0], [1, 2, 8, 4])
    assert (network.station_ids, network.units) == (["010010001"], "ug/m3 LC")
    assert (list(network.times.day), network.positions.tolist()) == ([1, 2, 3, 4], [[-76.6, 39.4]])
    with pytest.raises(InputError, match="2019-01-02 is repeated"):
        read(write(header + "".join([*lines, lines[2]])))


def test_epas_yearly_files(write):
    text = (
        "State Code,County Code,Site Num,POC,Latitude,Longitude,Datum,Date Local,"
        "Units of Measure,Event Type,Arithmetic Mean,1st Max Value\n"
        "01,003,0010,1,30.5,-87.9,NAD83,2019-01-01,Parts per million,Excluded,0.02,0.03\n"
        "01,003,0010,1,30.5,-87.9,NAD83,2019-01-01,Parts per million,Included,0.09,0.12\n"
        "01,005,0010,1,31.5,-87.9,NAD83,2019-01-01,Parts per million,None,0.04,0.05\n"
    )
    network = read(write(text), variable="1st Max Value")
    assert (network.station_ids, network.units) == (["01-003-0010", "01-005-0010"], "ppm")
    assert network.values.tolist() == [[0.12, 0.05]]


def test_grdc(write):
    text = (
        "# Title: GRDC STATION DATA FILE\r\n# Field delimiter:   ;\r\n# GRDC-No.:   9100100\r\n"
        "# Latitude (DD):   48.1\r\n# Longitude (DD):   -9.2\r\n# Altitude (m ASL):   -999.0\r\n"
        "# Unit of measure:   m³/s\r\n# DATA\r\nYYYY-MM-DD;hh:mm; Value\r\n"
        "2001-01-01;--:--;     16.359\r\n2001-01-02;--:--;   -999.000\r\n"
    )
    network = read(write(text.encode("cp1252"), "9100100_Q_Day.Cmd.txt"))
    assert_array_equal(network.values[:, 0], [16.359, NAN])
    assert (network.station_ids, network.units) == (["9100100"], "m3/s")
    assert_array_equal(network.stations[["lon", "lat", "elevation"]], [[-9.2, 48.1, NAN]])
