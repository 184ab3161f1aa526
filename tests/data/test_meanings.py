"""What a table's numbers and dates mean: marks, units, bounds, codes and water years."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from htsm import HtsmWarning, InputError, read

NAN = np.nan


def told(network):
    return " ".join(network.notes)


def test_a_table_has_one_decimal_mark(write):
    long = "station;date;flow;rain\nA;2020-01-01;1.234;0,5\nA;2020-01-02;987;1,25\n"
    assert read(write(long), variable="flow").values[:, 0].tolist() == [1234, 987]
    placed = write("station;lon;lat;height\nA;-8,25;52,75;1.250\n", "stations.csv")
    covariates = write("year;z\n2019;0,5\n2020;1.500\n", "z.csv")
    network = read(write(long), placed, variable="rain", time_covariates=covariates)
    assert network.stations.loc["A", "height"] == 1250
    assert network.time_covariates["z"].tolist() == [1500, 1500]
    rows = "id;lon;lat;2019;2020\nA;-8,25;52,75;1.234;987\n"
    assert read(write(rows)).values[:, 0].tolist() == [1234, 987]
    with pytest.raises(InputError, match="mixes decimal marks"):
        read(write(long.replace("1.234", "1.5")), variable="flow")


def test_units_in_the_headings_of_stations(write):
    network = read(write("date,A (mm),B [in],Gary (IN)\n2020-01-01,5,1,7\n"))
    assert (network.station_ids, network.units) == (["A", "B", "Gary (IN)"], "mm")
    assert network.values.tolist() == [[5, 25.4, 7]]
    with pytest.raises(InputError, match="mixes the units mm, °C"):
        read(write("date,A (mm),B (°C)\n2020-01-01,5,1\n"))
    paths = [write(f"date,value ({u})\n2020-01-01,1\n", f"{u}.csv") for u in ("mm", "cm")]
    assert read(paths).values.tolist() == [[1, 10]]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("<31 <31 45 NA", [30, 30, 45, NAN]),
        ("<0,1 2,5 -999 ≤0,1", [0, 2.5, NAN, 0]),
        ("<50 2 3 60", [2, 2, 3, 60]),
    ],
)
def test_a_bound_is_observed_and_exceeds_nothing(write, cells, values):
    for header in ("date;A", "date;value"):
        rows = (f"2020-01-0{day};{cell}" for day, cell in enumerate(cells.split(), 1))
        network = read(write("\n".join([header, *rows])))
        assert_array_equal(network.values[:, 0], values)
        assert "is only a bound" in told(network)


def test_a_bound_is_not_lowered_to_a_code_for_missing(write):
    network = read(write("date,A\n2020-01-01,<5\n2020-01-02,-1\n2020-01-03,7\n"), missing=-1)
    assert_array_equal(network.values[:, 0], [4, NAN, 7])


def test_a_code_among_negated_readings_is_one_of_them():
    flows = -np.random.default_rng(0).gamma(4, 200, 400).round()
    flows[[5, 70]] = -999
    network = read(pd.Series(flows, name="A"))
    assert_array_equal(network.values[:, 0], flows)
    assert "Kept -999" in told(network)
    assert np.isnan(read(pd.Series(flows, name="A"), missing=-999).values[[5, 70]]).all()
    flows[:60] = -999
    assert np.isnan(read(pd.Series(flows, name="A")).values[:60]).all()
    assert np.isnan(read(pd.Series([0, 5, -888, -999.0], name="A")).values[3, 0])


@pytest.mark.parametrize("codes", [[-99.9], [99.99], [-9.99], [-99.9, -99.99], [9999], [1e20]])
def test_a_code_in_a_covariate_is_refused(codes):
    months = pd.date_range("2001", periods=48, freq="MS", name="date")
    index = pd.DataFrame({"nao": np.random.default_rng(0).normal(size=48).round(2)}, months)
    index.iloc[30 : 30 + len(codes), 0] = codes
    network = read(pd.Series(np.arange(1400.0), pd.date_range("2001", periods=1400), name="A"))
    with pytest.raises(InputError, match=r"nao .* looks like a code"):
        network.with_time_covariates(index)
    assert len(network.select(end=2002).with_time_covariates(index).time_covariates) == 730


def test_a_code_in_a_stations_covariate_is_named():
    stations = {"station": [*"ABC"], "x": [0, 1, 2], "y": [0, 1, 0], "height": [10, 30, -99.9]}
    with pytest.warns(HtsmWarning, match="height -99.9"):
        read(pd.DataFrame([[1, 2, 3]], columns=[*"ABC"]), stations)


def peaks(month, days, seed=0, years=40):
    """One a year at six stations, within so many days of the first of a month."""
    rng = np.random.default_rng(seed)
    starts = pd.to_datetime([f"{1980 + year}-{month}-01" for year in range(years)])
    values = rng.gumbel(100, 30, (years, 6)).round(1)
    dates = [starts + pd.to_timedelta(rng.integers(days, size=years), "D") for _ in range(6)]
    table = {"station": np.repeat([*"ABCDEF"], years), "date": np.concatenate(dates)}
    return pd.DataFrame(table | {"peak": values.T.ravel()}), values, starts


@pytest.mark.parametrize(("month", "days"), [(10, 180), (10, 365), (7, 365), (4, 365), (11, 120)])
@pytest.mark.parametrize("seed", range(3))
def test_yearly_peaks_are_matched_by_water_year(month, days, seed):
    table, values, starts = peaks(month, days, seed)
    values[3, 0] = NAN
    network = read(table.drop(3))
    assert_array_equal(network.values, values)
    assert list(network.times.year) == list(starts.year) and "water year" in told(network)


def test_two_peaks_in_a_water_year_are_refused_with_a_remedy():
    table, values, starts = peaks(10, 180)
    table.loc[5, "date"] = table.loc[4, "date"] + pd.Timedelta(days=2)
    with pytest.raises(InputError, match="yearly peaks, but station A has two.*--time-column"):
        read(table)
    network = read(table.assign(season=np.tile(starts.year, 6)), time_column="season")
    assert_array_equal(network.values, values)


def test_storms_that_stations_share_keep_their_dates():
    dates = pd.Timestamp("1980") + pd.to_timedelta(np.cumsum([380, 350, 30, 400] * 10), "D")
    assert list(read(pd.DataFrame({"A": range(40), "B": range(40)}, dates)).times) == list(dates)


def test_a_folder_of_parquet_parts(tmp_path):
    days = pd.date_range("2020", periods=4, name="date")
    wide = pd.DataFrame({"007": [1, 2, 3, 4.0], "08": [5, 6, 7, 8.0]}, days)
    (tmp_path / "wide").mkdir()
    for k, part in enumerate((wide[:3], wide[:0], wide[3:])):
        part.to_parquet(tmp_path / "wide" / f"part-{k}.snappy.parquet")
    (tmp_path / "wide" / "_SUCCESS").touch()
    long = wide.reset_index().melt("date", var_name="station")
    long.to_parquet(tmp_path / "long", partition_cols=["station"])
    for folder in ("wide", "long"):
        network = read(tmp_path / folder)
        assert network.station_ids == ["007", "08"]
        assert_array_equal(network.values, wide)


def test_cdf5_is_named(write):
    with pytest.raises(InputError, match="CDF-5.*nccopy"):
        read(write(b"CDF\x05" + bytes(60), "a.nc"))


@pytest.mark.parametrize("systems", [(4326, 4326), (32631, 32632), ("EPSG:28992", "EPSG:4326")])
def test_a_declared_coordinate_system_is_respected(systems):
    degrees, readings = [(5.2, 52.1), (6.6, 53.2)], pd.DataFrame({"A": [1], "B": [2]})
    turns = (pyproj.Transformer.from_crs(4326, system, always_xy=True) for system in systems)
    x, y = np.transpose([turn.transform(*at) for turn, at in zip(turns, degrees, strict=True)])
    stations = {"station": ["A", "B"], "x": x, "y": y, "crs": systems}
    network = read(readings, stations)
    assert network.geographic
    assert_allclose(network.positions, degrees, atol=1e-6)
    assert not read(readings, stations | {"crs": 28992}).geographic
    with pytest.raises(InputError, match="CRS 'ours' is unknown"):
        read(readings, stations | {"crs": "ours"})
