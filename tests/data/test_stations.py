"""Tables of stations, their matching to the readings, and the checks of positions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from htsm import InputError, read
from htsm.errors import HtsmWarning

READINGS = "date,007,B\n2020-01-01,1,2\n2020-01-02,3,4\n"
PLACES = "station,lon,lat\nB,-4.25,51.5\n007,5.5,52.25\n"


@pytest.fixture
def load(write):
    return lambda places, readings=READINGS, **options: read(
        write(readings), write(places, "stations.csv"), **options
    )


@pytest.mark.parametrize(
    "places",
    [
        PLACES,
        PLACES + "unused,0,0\n",
        PLACES.replace("-4.25", "355.75"),
        PLACES.replace("B", "b").replace("007", "7"),
        "Stations of the north\n\n" + PLACES.replace(",", ";").replace(".", ","),
        "Latitude (deg),Longitude (deg),Station ID\n51.5,-4.25,B\n52.25,5.5,007\n",
        "Kennung,lon,lat\nB,-4.25,51.5\n007,5.5,52.25\n",
        "id,lon,lat\nB,4°15'W,51°30'N\n007,5.5 E,52° 15′ 00″ N\n",
    ],
)
def test_positions_follow_the_ids(load, places):
    network = load(places)
    assert network.geographic
    assert_array_equal(network.positions, [[5.5, 52.25], [-4.25, 51.5]])
    assert_array_equal(network.values, [[1, 2], [3, 4]])


def test_ids_that_differ_only_in_zeros_stay_apart(load):
    network = load("station,x,y\n7,0,0\n007,1,1\n", "time,007,7\n1,1,2\n")
    assert_array_equal(network.positions, [[1, 1], [0, 0]])


def test_a_listed_station_may_have_a_name_that_means_something(load):
    network = load("station,x,y\nDAY,0,0\nID,1,1\nLON,2,2\n", "date,DAY,ID,LON\n2020-01-01,1,2,3\n")
    assert network.station_ids == ["DAY", "ID", "LON"]


def test_other_columns_are_covariates_or_labels(load):
    stations = load("station,x,y,height,zip\n007,0,0,-999,0123\nB,1,1,5,4567\n").stations
    assert_array_equal(stations["height"], [np.nan, 5])
    assert list(stations["zip"]) == ["0123", "4567"]


@pytest.mark.parametrize(
    ("places", "message"),
    [
        (PLACES.replace("B,", "C,"), "no coordinates for station B.*without readings: C"),
        (PLACES.replace("51.5", ""), "no coordinates for station B.*--exclude"),
        (PLACES + "B,1,1\n", "station B is repeated"),
        (PLACES.replace("-4.25,51.5", "45,-120"), "Station B .* swapped"),
        (PLACES.replace("-4.25,51.5", "500000,5700000"), "Station B .* x and y"),
        (PLACES.replace("51.5", "north"), "line 2, column lat: 'north'"),
        (PLACES.replace("51.5", "51.5 W"), "column lat"),
        (PLACES.replace("lat", "height"), "no coordinates; its columns"),
        ("lon,lat\n1,2\n3,4\n", "never by position"),
    ],
)
def test_bad_stations_are_named(load, places, message):
    with pytest.raises(InputError, match=message):
        load(places)


def test_a_station_without_coordinates_can_be_left_out(load):
    places = PLACES.replace("51.5", "")
    assert load(places, exclude="B").station_ids == load(places, keep=[7]).station_ids == ["007"]
    with pytest.raises(InputError, match="no station Z"):
        load(PLACES, exclude=["Z"])


def test_one_swapped_station_is_pointed_out(load):
    places = "station,lon,lat\nA,5,52\nB,5.5,52.2\nC,4.8,51.7\nD,6,52.5\nE,52.1,5.2\n"
    with pytest.warns(HtsmWarning, match="Station E .* swapped"):
        load(places, "time,A,B,C,D,E\n1,1,2,3,4,5\n")


def test_positions_are_needed_only_for_fitting(write):
    network = read(write(READINGS))
    assert network.close_pairs() == []
    with pytest.raises(InputError, match="007, B.*--stations"):
        network.require_positions()


@pytest.mark.parametrize(
    "places",
    [
        "station,x,y\n007,1,2\nB,1,2\n",
        "station,lon,lat\n007,-180,10\nB,180,10\n",
        "station,lon,lat\n007,0,90\nB,77,90\n",
    ],
)
def test_two_sites_at_one_place_are_named(load, places):
    with pytest.raises(InputError, match="007 and B.*--exclude"):
        load(places).require_positions()


def test_near_stations_are_listed_but_allowed(load):
    places = "station,lon,lat\nA,0,0\nB,0,0.001\nC,1,0\nD,0,1\nE,1,1\n"
    network = load(places, "time,A,B,C,D,E\n1,1,2,3,4,5\n")
    network.require_positions()
    ((first, second, distance),) = network.close_pairs()
    assert (first, second) == ("A", "B")
    assert_allclose(distance, 0.111195, rtol=1e-5)  # a thousandth of a degree, in km


def test_a_long_table_may_carry_its_positions(write):
    text = "site,date,lat,lon,rain\nA,2020-01-01,50,1,0\nA,2020-01-02,51,1,3\nB,2020-01-01,40,2,5\n"
    network = read(write(text))
    assert_array_equal(network.positions, [[1, 51], [2, 40]])
    assert "last of several positions for station A" in network.notes[0]


def test_options_meant_for_one_table_spare_the_other(load):
    places = "name,key,x,y,height\nfirst,007,0,0,1\nsecond,B,1,1,2\n"
    network = load(places, station_column="key", missing=1)
    assert_array_equal(network.values, [[np.nan, 2], [3, 4]])
    assert_array_equal(network.stations["height"], [1, 2])


def test_positions_serve_as_ids(write):
    network = read(write("time,lon,lat,heat\n1,5,50,1\n1,5,51,2\n2,5,51,3\n"))
    assert network.station_ids == ["5_50", "5_51"]
    assert_array_equal(network.values, [[1, 2], [np.nan, 3]])


def test_degrees_never_have_thousands(load):
    network = load("station;lon;lat\n007;4,419;52,165\nB;4,575;52,463\n")
    assert_array_equal(network.positions, [[4.419, 52.165], [4.575, 52.463]])


@pytest.mark.parametrize(
    "text", ["time,A,B\n1,2,broken\n2,3,inf\n", "time,site,z\n1,A,2\n2,A,3\n1,B,broken\n2,B,inf\n"]
)
def test_faults_in_an_excluded_station_do_not_matter(write, text):
    assert_array_equal(read(write(text), exclude="B").values, [[2], [3]])
