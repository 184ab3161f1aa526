"""Files as agencies serve them, against parsers that know each one's layout."""

import csv
import datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import netcdf_file

from htsm import read

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
RAW = DATA / "raw"

pytestmark = pytest.mark.skipif(not RAW.is_dir(), reason="the agency files are not distributed")


def records(path, separator=",", starting=""):
    lines = path.read_text("latin-1").splitlines()
    lines = lines[next(i for i, line in enumerate(lines) if line.startswith(starting)) :]
    header, *rows = ([c.strip() for c in row] for row in csv.reader(lines, delimiter=separator))
    return [dict(zip(header, row, strict=True)) for row in rows if len(row) > 1]


def by_day(network):
    days = network.times.strftime("%Y%m%d")
    return {day: v for day, v in zip(days, network.values[:, 0], strict=True) if not np.isnan(v)}


@pytest.mark.parametrize(
    "folder", sorted(DATA.glob("*/*/stations.csv")), ids=lambda p: p.parent.name
)
def test_networks(folder):
    network = read(folder.with_name("observations.csv"), folder)
    header, *rows = csv.reader(folder.with_name("observations.csv").read_text().splitlines())
    assert (network.station_ids, network.notes) == (header[1:], ())
    assert_array_equal(network.values, [[float(c or "nan") for c in row[1:]] for row in rows])
    places = {row["station"]: list(row.values())[1:3] for row in records(folder)}
    assert_array_equal(network.positions, np.array([places[i] for i in header[1:]], float))
    network.require_positions()


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("noaa_cdo_death_valley_2018.csv", "TMAX"),
        ("noaa_cdo_legacy.csv", "TMAX"),
        ("noaa_cdo_sitka_2018.csv", "WDF2"),
        ("noaa_gsom_monthly_USW00094728.csv", "EMXT"),
    ],
)
def test_noaa(name, variable):
    expected = {
        (row["DATE"].replace("-", "") + "01")[:8]: float(row[variable])
        for row in records(RAW / name)
        if row[variable] not in ("", "-9999")
    }
    assert by_day(read(RAW / name, variable=variable)) == expected


def test_ghcn_daily():
    expected = {}
    for line in (RAW / "USC00411885.dly").read_text().splitlines():
        for day in range(31):
            cell = line[21 + 8 * day : 29 + 8 * day]
            if line[17:21] == "TMIN" and cell[:5] != "-9999" and cell[6] == " ":
                expected[f"{line[11:17]}{day + 1:02}"] = int(cell[:5]) / 10
    assert by_day(read(RAW / "USC00411885.dly", variable="TMIN")) == expected


@pytest.mark.parametrize("path", sorted(RAW.glob("knmi_*")), ids=lambda path: path.name)
def test_knmi(path):
    rows = records(path, starting="# STN,")
    expected = {row["YYYYMMDD"]: max(int(row["RH"]), 0) / 10 for row in rows if row["RH"]}
    assert by_day(read(path, variable="RH")) == expected


def test_dwd():
    path = RAW / "dwd_produkt_klima_Tageswerte_03987.txt"
    for variable in ("WINDSPITZE_MAXIMUM", "BEDECKUNGSGRAD", "SCHNEEHOEHE"):
        network = read(path, RAW / "dwd_Stationsmetadaten_03987.txt", variable=variable)
        rows = [row for row in records(path, ";") if float(row[variable]) != -999]
        assert by_day(network) == {row["MESS_DATUM"]: float(row[variable]) for row in rows}


def test_netcdf():
    network = read(RAW / "cf_timeseries_huc_eta.nc")
    with netcdf_file(RAW / "cf_timeseries_huc_eta.nc", mmap=False) as file:
        assert_array_equal(network.values.T, file.variables["et"][:])
        assert_array_equal(network.positions[:, 0], file.variables["lon"][:])
        assert network.station_ids == [b"".join(n).decode() for n in file.variables["station_name"]]
    network = read(RAW / "openrainer_gauges_8d.nc")
    with h5py.File(RAW / "openrainer_gauges_8d.nc") as file:
        assert_array_equal(network.values.T, file["rainfall_amount"][:])
        assert_array_equal(network.positions[:, 1], file["lat"][:])
    assert network.times[1] - network.times[0] == datetime.timedelta(minutes=15)


def test_r():
    path = RAW / "r_write_csv_airquality.csv"
    expected = [float(row["Ozone"].replace("NA", "nan")) for row in records(path)]
    assert_array_equal(read(path, variable="Ozone").values[:, 0], expected)
    assert_array_equal(read(path).values[:, 0], expected)
