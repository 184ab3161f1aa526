"""Invented readings in the layouts of weather and water agencies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from htsm import InputError, read
from htsm.errors import HtsmWarning


def dly(element, month, days):
    cells = [days.get(day, (-9999, " ")) for day in range(1, 32)]
    return f"XX0000000012021{month:02}{element}" + "".join(f"{v:5} {q}7" for v, q in cells) + "\n"


def test_ghcn_daily(write):
    text = dly("TMAX", 2, {1: (-55, " "), 2: (600, "X"), 28: (123, " ")})
    text += dly("SNOW", 2, {3: (40, " ")})
    path = write(text, "a.dly")
    listed = "XX000000001  45.5000 -100.2500  300.0 SD SOME TOWN, WEST\n"
    network = read(path, write(listed, "list.txt"), variable="TMAX")
    assert_array_equal(network.values[:, 0], [-5.5, *[np.nan] * 26, 12.3])
    assert_array_equal(network.positions, [[-100.25, 45.5]])
    assert network.units == "°C"
    assert any("1 value that failed" in note for note in network.notes)
    assert read(path, variable="SNOW").values[2, 0] == 40
    with pytest.raises(InputError, match="TMAX, SNOW.*--variable"):
        read(path)
    with pytest.raises(InputError, match="line 2 is not a whole record"):
        read(write(text[:-50]), variable="TMAX")


def test_climate_data_online(write):
    new = (
        '"STATION","NAME","DATE","LATITUDE","LONGITUDE","TMAX","TMAX_ATTRIBUTES"\n'
        '"XX000000001","A TOWN, SD US","2021-02-01","45.5","-100.25","  61",",,X"\n'
        '"XX000000001","A TOWN, SD US","2021-02-02","45.5","-100.25"," 161",",G,7"\n'
    )
    old = (
        "STATION,STATION_NAME,DATE,TMAX,Measurement Flag,Quality Flag\n"
        "GHCND:XX000000002,B US,20210201,-9999,,\nGHCND:XX000000002,B US,20210202,70,,\n"
        "GHCND:XX000000002,B US,20210203,170,,I\n"
    )
    places = write("station,lon,lat\nXX000000002,-101,46\n", "stations.csv")
    network = read([write(new, "new.csv"), write(old, "old.csv")], places)
    assert network.station_ids == ["XX000000001", "XX000000002"]
    assert_array_equal(network.values, [[61, np.nan], [np.nan, 70], [np.nan, np.nan]])
    assert_array_equal(network.positions, [[-100.25, 45.5], [-101, 46]])


def test_monthly_attributes_are_not_quality_flags(write):
    text = 'STATION,DATE,EMXT,EMXT_ATTRIBUTES\nXX000000001,2021-02,15.0,",X,30,"\n'
    assert read(write(text)).values.item() == 15


def test_monthly_and_daily_files_together_draw_a_warning(write):
    daily = "date,A\n" + "".join(f"2021-01-{i:02},1\n" for i in range(1, 13))
    monthly = "date,B\n" + "".join(f"2021-{i:02},1\n" for i in range(1, 13))
    with pytest.warns(HtsmWarning, match="31 in .*monthly"):
        read([write(daily, "daily.csv"), write(monthly, "monthly.csv")])


KNMI = """\
# Some prose, with commas
# STN      LON(east)   LAT(north)     ALT(m)  NAME
# 999:         5.000       52.000       1.50  HET DORP
# FG       = wind (in 0.1 m/s);
# TX       = warmte (in 0.1 graden Celsius);
# UN       = vocht (in procenten);
# RH       = regen (in 0.1 mm) (-1 voor <0.05 mm);
#
# STN,YYYYMMDD,   FG,   TX,   UN,   RH
#
  999,20210201,  100,  300,   15,   -1
  999,20210202,  250,  400,    5,   33
  999,20210203,     ,   -1,   90,     \n""".replace("\n", "\r\n")


def test_knmi(write):
    rain = read(write(KNMI), variable="RH")
    assert_array_equal(rain.values[:, 0], [0, 3.3, np.nan])
    assert_array_equal(rain.positions, [[5, 52]])
    assert rain.units == "mm"
    assert_array_equal(read(write(KNMI), variable="TX").values[:, 0], [30, 40, -0.1])


def test_fosberg_takes_its_units_from_the_file(write):
    index = read(write(KNMI), fosberg="TX,UN,FG").values[:, 0]
    assert_allclose(index, [59.242107, 172.5894, np.nan], rtol=3e-7)


def test_dwd(write):
    readings = (
        "STATIONS_ID; MESS_DATUM; QN_3;  FX; RSK;eor\r\n"
        "     42;20210201;   3;  11.5; -999;eor\r\n     42;20210202;   3;-999;  0.0;eor\r\n\x1a"
    )
    history = (
        "Stations_id; Stationshoehe; Geogr.Breite; Geogr.Laenge; von_datum; bis_datum; "
        "Stationsname;   \n  42;  10; 50.5; 9.5;19900101;        ;Mühle  \n"
        "  42;  20; 50.0; 9.0;19500101;19891231;Mühle  \n"
    )
    network = read(write(readings), write(history.encode("cp1252"), "meta.txt"), variable="FX")
    assert_array_equal(network.values[:, 0], [11.5, np.nan])
    assert network.stations.loc["42"].tolist() == [9.5, 50.5, 10, "Mühle"]
    assert network.units == "m/s"


NAN = np.nan
ARCHIVE = (
    "XXW00000001,20200101,TMAX,50,,,W,2400\nXXW00000001,20200101,PRCP,0,P,,W,2400\n"
    "XXW00000001,20200102,TMAX,94,,,W,\nXXW00000001,20200103,TMAX,999,,X,W,2400\n"
)
ACCESS = '"STATION","DATE","NAME","PRCP","TMAX","TMAX_ATTRIBUTES"\n' + "".join(
    f'"XXW00000001","2020-01-0{day}","A, B","{{rain}}","{value:5}",",{flag},W"\n'
    for day, value, flag in ((1, 50, ""), (2, 94, ""), (3, 999, "X"))
)
ECAD = (
    "A SERIES, MADE UP\n\nFILE FORMAT (MISSING VALUE CODE IS -9999):\n\n01-06 SOUID: Source\n"
    "24-28 TX   : maximum temperature in 0.1 &#176;C\n\nThis is the series of X (STAID: 99)\n\n"
    " SOUID,    DATE,   TX, Q_TX\n900001,20200101,   50,    0\n900002,20200102,   94,    0\n"
    "900002,20200103, 7770,    1\n"
)
BUREAU = (
    "Product code,Bureau of Meteorology station number,Year,Month,Day,{},{},Quality\n"
    "IDCJAC0009,099001,2020,01,01,5.0,1,Y\nIDCJAC0009,099001,2020,01,02,9.4,,N\n"
    "IDCJAC0009,099001,2020,01,03,150.0,3,Y\n"
)
RAIN_GAUGE = (
    "RD       = som in tiende millimeters van 08.00 - 08.00 UTC/\n"
    "           amount in 0.1 mm over the period\nSX       = sneeuwdek\n\n"
    "STN,YYYYMMDD,   RD,   SX,\n550,20200102,   50,    0,\n550,20200103,   94,  997,\n"
    "550,20200104,     ,    0,\n"
)
ENGLISH = "# STN,YYYYMMDD,   TG\n260,20200101,   50\n260,20200102,   94\n260,20200103,\n"
DAILY_FLOW = (
    '# "Made up\n#\nagency_cd\tsite_no\tdatetime\t{0}_00060_00003\t{0}_00060_00003_cd\n'
    "5s\t15s\t20d\t14n\t10s\nUSGS\t0{0}\t2020-01-01\t5\tA\nUSGS\t0{0}\t2020-01-02\t9.4\tP:e\n"
    "USGS\t0{0}\t2020-01-03\tIce\tP\n"
)
SOURCES = {
    "GHCN by year": (ARCHIVE, "TMAX", "°C", "XXW00000001", "1 value that failed"),
    "GHCN with a header": (
        "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" + ARCHIVE,
        "TMAX",
        "°C",
        "XXW00000001",
        "tenths",
    ),
    "GHCN by station": (ACCESS.format(rain="   13"), "TMAX", "°C", "XXW00000001", "tenths"),
    "NOAA's web service": (
        "date,datatype,station,attributes,value\n"
        + "".join(
            f'2020-01-0{d},PRCP,GHCND:XXW00000001,",{q},W,2400",{v}\n'
            for d, q, v in ((1, "", 5), (2, "", 9.4), (3, "X", 9000))
        ),
        None,
        "",
        "GHCND:XXW00000001",
        "states no units",
    ),
    "ECA&D": (ECAD, None, "°C", "99", "1 value marked as suspect"),
    "ECA&D, converted": (
        ECAD.replace("  50,", " 5.0,").replace("  94,", " 9.4,"),
        None,
        "",
        "99",
        "has decimals",
    ),
    "Bureau, rain": (
        BUREAU.format(
            "Rainfall amount (millimetres)", "Period over which rainfall was measured (days)"
        ),
        None,
        "mm",
        "099001",
        "1 value gathered over several days",
    ),
    "Bureau, heat": (
        BUREAU.format(
            "Maximum temperature (Degree C)", "Days of accumulation of maximum temperature"
        ),
        None,
        "°C",
        "099001",
        "1 value not yet checked",
    ),
    "KNMI, rain": (RAIN_GAUGE, "RD", "mm", "550", "tenths"),
    "KNMI, English": (
        "TG = Daily mean temperature in (0.1 degrees Celsius)\n" + ENGLISH,
        None,
        "°C",
        "260",
        "tenths",
    ),
    "KNMI, no legend": (ENGLISH, None, "°C", "260", "tenths"),
    "USGS": (DAILY_FLOW.format(12), None, "ft3/s", "012", "1 value marked provisional"),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("separator", [",", ";"])
def test_units_and_flags_come_from_the_source(write, source, separator):
    text, variable, units, station, note = SOURCES[source]
    if '"' not in text:
        text = text.replace(",", separator)
    network = read(write(text), variable=variable)
    assert_array_equal(network.values[:, 0], [5, 9.4, NAN])
    assert (network.units, network.station_ids) == (units, [station])
    assert str(network.times[0].date()) == "2020-01-01" and note in " ".join(network.notes)


def test_degrees_fahrenheit_are_not_taken_for_tenths(write):
    assert read(write(ACCESS.format(rain="0.13")), variable="TMAX").values[0, 0] == 50
    assert read(write("station,date,PRCP\nXXW00000001,2020-01-01,13\n")).values.item() == 13


def test_hourly_precipitation(write):
    rows = ((1, 0.3, " "), (2, 999.99, "a"), (3, 4.5, "A"), (4, 1.2, " "))
    text = "STATION,DATE,HPCP,Measurement Flag,Quality Flag\n"
    text += "".join(f"COOP:1,20100101 0{hour}:00,{value},{flag}, \n" for hour, value, flag in rows)
    network = read(write(text))
    assert_array_equal(network.values[:, 0], [0.3, NAN, NAN, 1.2])
    assert network.times[0].hour == 0


def test_agencies_hours_end_at_their_stamps(write):
    hours = [(day, hour, 10 * day * (hour == 24)) for day in (1, 2) for hour in range(1, 25)]
    knmi = "# STN,YYYYMMDD,HH,RH\n" + "".join(f"1,2020010{d},{h},{10 * v}\n" for d, h, v in hours)
    dwd = "STATIONS_ID;MESS_DATUM;QN_8;R1;eor\n"
    dwd += "".join(f"1;2020010{d + h // 24}{h % 24:02};3;{v};eor\n" for d, h, v in hours)
    for text in (knmi, dwd):
        network = read(write(text))
        assert (network.sums(1).values[:, 0].tolist(), network.units) == ([10, 20], "mm")
        assert read(write(text), time_zone="Europe/Berlin").times[0].hour == 1


def test_dwd_months_and_list_of_stations(write):
    listed = (
        "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Land\n"
        "----------- --------- --------- ------------- --------- --------- ------------ ----\n"
        "00044 19690101 20240101             44     52.9336    8.2370 Bad Mühle    Bayern    Frei\n"
    )
    months = "STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;QN_4;MX_TX;eor\n"
    months += " 44;20200101;20200131;3;12.0;eor\n 44;20200201;20200229;3;14.0;eor\n"
    network = read(write(months), write(listed.encode("cp1252"), "list.txt"))
    assert network.stations.loc["00044"].tolist() == [8.237, 52.9336, 44, "Bad Mühle"]
    assert (list(network.times.month), network.units) == ([1, 2], "°C")


def test_usgs_sites_zones_and_peaks(write):
    sites = "agency_cd\tsite_no\tstation_nm\tdec_lat_va\tdec_long_va\n5s\t15s\t50s\t16s\t16s\n"
    sites += "USGS\t012\tA CREEK\t40\t-90\nUSGS\t034\tA RIVER\t41\t-91\n"
    flows = read(
        write(DAILY_FLOW.format(12) + DAILY_FLOW.format(34)), write(sites, "s"), variable="00060"
    )
    assert_array_equal(flows.values, [[5, 5], [9.4, 9.4], [NAN, NAN]])
    assert_array_equal(flows.positions, [[-90, 40], [-91, 41]])

    stages = "agency_cd\tsite_no\tdatetime\ttz_cd\t7_00065\n5s\t15s\t20d\t6s\t14n\n"
    stages += "USGS\t1\t2021-11-07 01:00\tCDT\t2\nUSGS\t1\t2021-11-07 01:00\tCST\t3\n"
    assert list(read(write(stages)).times.hour) == [6, 7]

    peaks = "agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd\n5s\t15s\t10d\t8s\t9s\n"
    peaks += "USGS\t1\t1889-00-00\t910\t7\nUSGS\t1\t1950-04-02\t120\t\nUSGS\t1\t1950-11-11\t98\t\n"
    network = read(write(peaks + "USGS\t2\t1949-12-01\t5\t\n"))
    assert list(network.times) == [1889, 1950, 1951]
    assert_array_equal(network.values, [[910, NAN], [120, 5], [98, NAN]])
    assert "1889-00-00" in " ".join(network.notes)


def test_a_row_of_units(write):
    network = read(write("date,A,B\n,mm,in\n2020-01-01,25.4,1\n2020-01-02,0,2\n"))
    assert (network.values.tolist(), network.units) == ([[25.4, 25.4], [0, 50.8]], "mm")
