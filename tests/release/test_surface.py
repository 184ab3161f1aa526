"""Nothing public in a release goes: names, parameters, members, commands, flags, exit codes.

`test_files.py` holds the answers' variables and attributes, and the groups of a fit.
"""

import json

import pytest
import released
import surface

import htsm
from htsm.cli import main

FIRST = released.FOLDER / "1"
SIZES = "draws", "fields"


def recorded(name):
    return [json.loads(path.read_text()) for path in released.FOLDER.glob(f"*/{name}.json")]


def grown(old, new):
    """A simulation's default size may rise, which only lowers its error."""
    sizes = {p[0]: int(p[2]) for p in new if p[0] in SIZES and p[2:] and p[2].isdigit()}
    return [[*p[:2], str(max(int(p[2]), sizes[p[0]]))] if p[0] in sizes else p for p in old]


def breaks(old, new):
    """Whether a call that fits the old parameters could fail, or mean something else."""
    old = grown(old, new)
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    return (
        new[: len(positional)] != positional
        or any(p not in new for p in old)
        or any(len(p) == 2 and not p[1].startswith("VAR") for p in new if p not in old)
    )


def test_what_counts_as_a_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    key = ["c", "KEYWORD_ONLY", "None"]
    assert not breaks([a, key], [a, b, ["d", "KEYWORD_ONLY", "0"], key])
    for new in ([a], [b, a, key], [a, [*key[:2], "2"]], [a, key, ["d", "KEYWORD_ONLY"]]):
        assert breaks([a, key], new)
    few, many = ([["draws", "KEYWORD_ONLY", size]] for size in ("40", "200"))
    assert breaks(many, few) and not breaks(few, many)


def test_every_name_stays_and_takes_the_same_calls():
    for path in released.FOLDER.glob("*/names.json"):
        release = json.loads(path.read_text())
        today = surface.names(htsm.load(path.with_name("sitewise.nc")))
        assert not [
            name for name, old in release.items() if name not in today or breaks(old, today[name])
        ]


def test_every_command_and_flag_stays():
    today = surface.flags()
    for release in recorded("flags"):
        assert {name: today.get(name) for name in release} == release
        assert not [
            name
            for name in today.keys() - release.keys()
            if today[name].get("required") and " ".join(name.split()[:-1]) in release
        ]


@pytest.mark.filterwarnings("ignore::htsm.HtsmWarning")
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
