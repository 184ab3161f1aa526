"""A new marginal law is one file, `new_law.py`, and one line in `LAWS`."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from new_law import Weibull
from scipy import stats
from shortened import one_move

import htsm
from htsm import answers
from htsm.margins.laws import LAWS

OPTIONS = {"threshold": 10, "prob_below": 0.8, "progress": False}
DEPENDENCE = {"mixture": htsm.HuserWadsworth(0.4, 2.0), "correlation": htsm.Matern(0.3, 0.5)}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(LAWS, "weibull", Weibull)


def simulated(replicates):
    return htsm.simulate(6, replicates, margin=Weibull(10.0, scale=2.0, power=1.5), **DEPENDENCE)


def model(peaks):
    tail = {name: numpyro.sample(name, dist.LogNormal(0.5, 0.5)) for name in ("scale", "power")}
    htsm.observe(peaks, margin=Weibull(peaks.threshold, **tail), **DEPENDENCE)


def test_it_is_a_distribution_and_can_be_simulated():
    law, exact = Weibull(10.0, scale=2.0, power=1.5), stats.weibull_min(1.5, 10, 2)
    y, q = np.array([9.0, 10.5, 13.0, 30.0]), np.array([0.01, 0.5, 0.999])
    np.testing.assert_allclose(law.log_prob(y), exact.logpdf(y))
    np.testing.assert_allclose(law.cdf(y), exact.cdf(y))
    np.testing.assert_allclose(law.icdf(q), exact.ppf(q))
    readings = simulated(4000).values[:, 0]
    assert stats.kstest(readings[readings > 10], exact.cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not converged:htsm.HtsmWarning")  # of 30 draws
def test_it_is_fitted_saved_and_answered_from(tmp_path, monkeypatch):
    one_move(monkeypatch.setattr)
    network, path = simulated(60), tmp_path / "fit.nc"
    htsm.fit(network, model, warmup=30, draws=30, chains=2, output=path, **OPTIONS)
    fit = htsm.load(path)
    scale, power = (fit.idata["posterior"][name].values.ravel() for name in ("scale", "power"))
    exact = np.sort(stats.weibull_min.isf(1 / (100 * 0.2), power, 10, scale))
    assert np.ptp(exact) > 0
    found = answers.return_levels(fit, 100, per_year=1)["return_level"]
    np.testing.assert_allclose(found, exact[(len(exact) - 1) // 2])
    assert answers.margins(fit)["power"].attrs["long_name"] == "Weibull power"
    risk = answers.joint_risk(fit, network.station_ids[:1], level=13, fields=6000, draws=60).iloc[0]
    chance = 0.2 * np.median(stats.weibull_min.sf(13, power, 10, scale))
    assert risk["chance"] == pytest.approx(chance, abs=4 * risk["simulation_error"])


def test_a_law_that_is_not_registered_is_refused_before_the_fit(monkeypatch):
    monkeypatch.delitem(LAWS, "weibull")
    with pytest.raises(htsm.InputError, match="margin of your own, such as Weibull"):
        htsm.fit(simulated(60), model, **OPTIONS)


@pytest.mark.study
def test_the_default_kernel_recovers_it():
    fit = htsm.fit(simulated(200), model, **OPTIONS)
    assert fit.converged and fit.idata["sample_stats"]["acceptance_rate"].mean() > 0.6
    for name, truth in (("scale", 2.0), ("power", 1.5)):
        assert 0.001 < (fit.idata["posterior"][name] < truth).mean() < 0.999
