"""The site builds without a warning, and its reference is the public interface."""

import subprocess
import sys
from pathlib import Path

import click
import pytest

import htsm
from htsm.cli import group

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    site = tmp_path_factory.mktemp("out") / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", ROOT / "docs", ROOT, site]
    subprocess.run(command, check=True)
    return site / "docs"


def test_every_public_name_is_in_the_reference(pages):
    page = (pages / "api.html").read_text("utf-8")
    names = [name for name in htsm.__all__ if name != "answers"]
    for name in [*names, *(f"answers.{name}" for name in htsm.answers.__all__)]:
        assert f'id="htsm.{name}"' in page


def test_every_flag_is_in_the_reference(pages):
    page, commands = (pages / "commands.html").read_text("utf-8"), [group]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        for option in command.params:
            assert not isinstance(option, click.Option) or option.opts[-1] in page
