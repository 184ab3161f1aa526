"""Nothing that the user docs show goes: names, parameters, commands, flags and exit codes."""

import json

import pytest
import released
import surface

import htsm
from htsm.cli import main

FIRST = released.FOLDER / "1"


def breaks(old, new):
    """Whether a call that fits the old parameters could fail, or fill another parameter."""
    (before, _), (now, _) = ([x.split() for x in text.partition("*")[::2]] for text in (old, new))
    old, new = set(old.split()) - {"*"}, set(new.split()) - {"*"}
    moved = [x.rstrip("=") for x in now[: len(before)]] != [x.rstrip("=") for x in before]
    gone = any(name not in new and f"{name}=" not in new for name in old)
    return moved or gone or any(not name.endswith("=") for name in new - old)


def test_what_counts_as_a_break():
    assert not breaks("a * c=", "a= b= * d= c=")
    assert all(breaks("a * c=", new) for new in ("a", "b= a * c=", "a * c", "a * c= d", "* a c="))


def test_every_name_and_flag_stays_and_takes_the_same_calls():
    promised = json.loads((released.FOLDER / "interface.json").read_text())
    today = surface.names() | surface.flags()
    assert not [
        name for name, old in promised.items() if name not in today or breaks(old, today[name])
    ]


def test_the_reference_shows_every_public_name():
    assert all(f":: htsm.{name}\n" in surface.API for name in htsm.__all__)


def test_the_exit_codes(tmp_path, monkeypatch):
    """Those of `htsm fit` itself, 3 among them, are in tests/inference/test_fit.py."""

    def status(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code

    def interrupt(*_):
        raise KeyboardInterrupt

    assert status("levels", FIRST / "sitewise.nc") == 0
    assert status("levels", tmp_path / "none.nc") == status("levels", "--no-such-flag") == 2
    monkeypatch.setattr("htsm.results.fit.load", interrupt)
    assert status("levels", FIRST / "sitewise.nc") == 130
