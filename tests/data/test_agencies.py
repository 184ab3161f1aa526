"""Invented readings in the layouts of NOAA, KNMI and DWD."""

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
