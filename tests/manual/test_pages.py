"""Each page's Python blocks and `htsm` commands run, in order and at a reduced length.

They start in a folder with the files that the pages take the reader to have. A block after
`<!-- not run: REASON -->` is left out.
"""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
import xarray as xr
from matplotlib import pyplot
from shortened import one_move, shorten

import htsm
from htsm.cli import main

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?^```(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
REFITS = "model", "model-checks", "fitting", "speed"  # these run `walk`, and not just one move

# So short a fit has not converged, and the ozone record has spells. Every answer repeats that.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::htsm.errors.FitWarning")]


def examples(page):
    for skipped, language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python" and not skipped:
            yield language, code
        elif language == "sh" and not skipped:
            yield from ((language, line) for line in code.splitlines() if line.startswith("htsm "))


def run(line):
    words = shlex.split(line, comments=True)[1:]
    with pytest.raises(SystemExit) as stop:
        main(words)
    unreliable = words[0] == "fit" and not htsm.load(words[words.index("-o") + 1]).reliable
    assert stop.value.code == 3 * unreliable, line


@pytest.fixture(scope="module")
def readers_folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("reader"), np.random.default_rng(0)
    places = rng.uniform([5, 52, 0], [6, 53, 100], (15, 3))
    network = htsm.simulate(
        pd.DataFrame(places, [f"S{k}" for k in range(15)], ["lon", "lat", "elevation"]),
        pd.date_range("1980-01-01", "2020-12-31", freq="QS"),
        mixture=htsm.HuserWadsworth(0.6, 2.0),
        correlation=htsm.Matern(40.0, 0.5),
        margin=htsm.GeneralizedPareto(30.0, 5.0, 0.1),
    )
    pd.DataFrame(network.values, network.times, network.station_ids).to_csv(folder / "readings.csv")
    network.stations.to_csv(folder / "stations.csv")
    outline = {"type": "Polygon", "coordinates": [[[5, 52], [6, 52], [6, 53], [5, 53], [5, 52]]]}
    (folder / "state.geojson").write_text(json.dumps(outline))
    (folder / "assets.csv").write_text("id,lon,lat,value\nA,5.2,52.5,100\nB,5.7,52.3,50\n")
    (folder / "curve.csv").write_text("intensity,fraction\n25,0\n80,1\n")
    axes = {"lat": np.linspace(51, 54, 7), "lon": np.linspace(4, 7, 7)}
    heights = xr.DataArray(rng.uniform(0, 100, (7, 7)), axes, name="elevation")
    heights.to_netcdf(folder / "elevation.nc")
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch.setattr)
        one_move(patch.setattr)
        patch.chdir(folder)
        run("htsm fit readings.csv --stations stations.csv -o fit.nc")
        run("htsm fit --example midwest-ozone -o ozone.nc")
    return folder


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.study] if page.stem in REFITS else [])
        for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
        if any(examples(page))
    ],
)
def test_the_examples_run(page, readers_folder, tmp_path, monkeypatch):
    shutil.copytree(readers_folder, tmp_path, dirs_exist_ok=True)
    if page.stem == "README":
        (tmp_path / "ozone.nc").unlink()  # its example makes it
    if page.stem not in REFITS:
        one_move(monkeypatch.setattr)
    monkeypatch.chdir(tmp_path)
    shorten(monkeypatch.setattr)
    names = {"__name__": "__main__"}
    for language, code in examples(page):
        if language == "sh":
            run(code)
        else:
            exec(compile(code, page.name, "exec"), names)
    pyplot.close("all")


def test_the_readmes_commands_run_on_the_real_kernel(tmp_path, monkeypatch):
    network = released.network("sitewise")
    pd.DataFrame(network.values, network.times, network.station_ids).to_csv(
        tmp_path / "readings.csv"
    )
    network.stations.to_csv(tmp_path / "stations.csv")
    monkeypatch.chdir(tmp_path)
    shorten(monkeypatch.setattr, default="rw")
    for language, code in examples(ROOT / "README.md"):
        if language == "sh":
            run(code)
    assert htsm.load("fit.nc").idata["sample_stats"]["n_steps"].min() > 0  # of its trajectories
    assert "6 stations" in Path("report.html").read_text("utf-8")
