import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from known_fit import Truth, known_fit, level, world
from matplotlib import image

from htsm import HtsmWarning, answers
from htsm.report import findings, page, trust
from htsm.report.parts import Context

NAMES = [
    '<img src=x onerror="document.title=1">',
    "</td><script>document.title=2</script>",
    "$x^$ {{7*7}}",
]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(source)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    whole = world(table=17)
    stations = whole.network.stations.rename(dict(zip(["S00", "S01", "S16"], NAMES, strict=True)))
    network = replace(whole.network, stations=stations, variable="<b>rain</b>", units="<i>$mm^$")
    fit = known_fit(replace(whole, network=network), network.select(keep=stations.index[:12]))
    validations = {"<u>fit": answers.validate(fit, network, draws=2)}
    path = tmp_path_factory.mktemp("report") / "report.html"
    return answers.report(fit, path, grid=answers.grid(fit, 0.2), validations=validations)


def assert_is_only_text(found):
    assert all(name in found.text for name in [*NAMES, "<b>rain</b>", "<i>$mm^$", "<u>fit"])
    assert not {tag for tag, _ in found.tags} & {"script", "b", "i", "u", "link", "iframe"}
    links = [
        value for _, attrs in found.tags for key, value in attrs.items() if key in ("src", "href")
    ]
    assert all(link.startswith(("data:image/png;base64,", "#section-")) for link in links)
    assert sum(tag == "figure" for tag, _ in found.tags) == 9


@pytest.mark.slow
def test_the_report_is_self_contained_and_names_stay_text(written):
    assert_is_only_text(Page(written.read_text(encoding="utf-8")))


@pytest.mark.slow
def test_the_report_of_a_true_model_passes_and_states_its_level(written):
    text = Page(written.read_text(encoding="utf-8")).text
    opening = ["Place 12 stations", "Variable <b>rain</b> (<i>$mm^$)", "2001-01-01 to 2002-02-04"]
    opening += [f"the 10-year level is {level(1 / 3652.5):.1f}", "passes every check", "R-hat"]
    assert sorted(opening, key=text.index) == opening and "replicate" not in text
    assert "could not be computed" not in text and not re.search(r"\bnan\b", text)


@pytest.mark.slow
def test_a_browser_shows_the_report(written, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "hide-scrollbars"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"user-data-dir={tmp_path / 'profile'}", "window-size=1000,4000", "dump-dom"]
    flags += [f"screenshot={tmp_path / 'page.png'}"]
    command = [browser, *(f"--{flag}" for flag in flags), written.as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    assert "<title>Extremes of &lt;b&gt;rain&lt;/b&gt;</title>" in shown
    assert_is_only_text(Page(shown))
    # Only the plots draw in this orange, so their pictures were decoded.
    pixels = (255 * image.imread(tmp_path / "page.png")[..., :3]).round()
    assert (abs(pixels - (213, 94, 0)).max(axis=-1) < 8).sum() > 100


def brief(fit, path, monkeypatch, *titles, **options):
    monkeypatch.setattr(page, "_SECTIONS", {title: page._SECTIONS[title] for title in titles})
    return Page(answers.report(fit, path / "report.html", **options).read_text("utf-8")).text


def test_an_unconverged_fit_is_disowned_first(plain, tmp_path, monkeypatch):
    with pytest.warns(HtsmWarning, match="not converged"):
        text = brief(known_fit(plain, converged=False), tmp_path, monkeypatch, "Convergence")
    assert text.index("Do not rely on these results") < text.index("The answers")


def test_a_title_stays_text(fit, tmp_path, monkeypatch):
    text = brief(fit, tmp_path, monkeypatch, "The check of the tails", title=NAMES[1])
    assert text.count(NAMES[1]) == 2


def test_the_worst_of_equally_widespread_times_is_the_most_severe(plain):
    values = plain.network.values.copy()
    values[[50, 200, 300]] = np.array([[11], [25], [12]])
    values[(values > 10).all(axis=1) & ~np.isin(np.arange(400), [50, 200, 300]), 0] = 9
    fit = known_fit(plain, replace(plain.network, values=values))
    section = findings.worst_event(Context(fit, given_grid=answers.grid(fit, 0.4)))
    assert str(plain.network.times[200].date()) in section.body[0]


def test_wrong_tails_fail_their_check(tmp_path, monkeypatch):
    fit = known_fit(world(times=2000, scale=4.0))
    text = brief(fit, tmp_path, monkeypatch, "The check of the tails")
    assert text.index("Use these results with care") < text.index("The answers")
    assert "levels may be too low" in text


@pytest.mark.slow
def test_wrong_dependence_fails_its_check():
    fit = known_fit(world(), truth=Truth(tail=0.1, rho=0.02), checked=True)
    with pytest.warns(HtsmWarning, match="unlike the model's simulations"):
        checks = trust.dependence(Context(fit)).checks
    assert all(check.passed is False for check in checks)
    assert "too low" in checks[0].sentence


def test_a_small_undated_network_gets_what_it_can_support(tmp_path, monkeypatch):
    fit = known_fit(world(table=3, times=pd.RangeIndex(300)), quantile=0.9)
    text = brief(fit, tmp_path, monkeypatch, "Return levels", "The area hit at once")
    assert "1000-replicate level" in text and "-year" not in text.replace("--per-year", "")
    assert "There is no map between" in text and "area hit at once could not be computed" in text
