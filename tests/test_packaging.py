"""What is installed works outside the checkout."""

import os
import subprocess
import venv
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("dist"))
    return next(WheelBuilder(str(ROOT)).build(directory=folder, versions=["standard"]))


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    files = (path for path in (ROOT / "htsm").rglob("*") if "__pycache__" not in path.parts)
    expected = {path.relative_to(ROOT).as_posix() for path in files if path.is_file()}
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
    assert "htsm/py.typed" in expected


@pytest.mark.study
@pytest.mark.skipif(os.name != "posix", reason="the paths are those of Linux and macOS")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_empty_environment_fits_the_example_and_reports(source, wheel, tmp_path):
    """It downloads the newest dependencies. From git, it installs the last commit."""

    def run(program, *arguments):
        command = [tmp_path / "env" / "bin" / program, *arguments]
        return subprocess.run(command, cwd=tmp_path).returncode

    venv.create(tmp_path / "env", with_pip=True)
    given = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    assert run("pip", "install", "--quiet", "--no-compile", given) == 0
    brief = "--warmup", "50", "--draws", "50"
    assert run("htsm", "fit", "--example", "midwest-ozone", *brief, "-o", "fit.nc") == 3
    assert run("htsm", "report", "fit.nc", "-o", "report.html") == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "153 stations" in page and "could not be computed" not in page
