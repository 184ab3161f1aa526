"""The problems on which htsm is measured: data, the options of `htsm.fit`, and the truth."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import htsm

PAPER = {"threshold": 11, "prob_below": 0.8, "margins": "joint", "priors": "paper"}


class Problem(NamedTuple):
    network: Any
    options: dict[str, Any]
    truth: dict[str, float]

    def command(self, folder: Path) -> list[str]:
        """Write the data to `folder`, and return the arguments of `htsm` that fit them."""
        network, readings, stations = self.network, folder / "readings.csv", folder / "sites.csv"
        pd.DataFrame(network.values, network.times, list(network.station_ids)).to_csv(readings)
        network.stations.to_csv(stations)
        arguments = ["fit", str(readings), "--stations", str(stations)]
        for name, value in self.options.items():
            text = ",".join(value) if isinstance(value, list) else str(value)
            arguments += ["--" + name.replace("_", "-"), *([] if value is True else [text])]
        return arguments


def _papers_design(
    model: str, mixture: Any, truth: dict[str, float], seed: int, sites: int, replicates: int
) -> Problem:
    network = htsm.simulate(
        sites,
        replicates,
        mixture=mixture,
        correlation=htsm.Matern(truth["rho"], 1.5),
        margin=htsm.GeneralizedPareto(11.0, 1.0, 0.0),
        seed=seed,
    )
    options = PAPER | {"model": model, "smoothness": 1.5}
    return Problem(network, options, truth | {"sigma": 1.0, "xi": 0.0})


def huser_wadsworth(
    delta: float,
    seed: int,
    sites: int = 200,
    replicates: int = 40,
    tau2: float = 9.0,
    rho: float = 0.1,
) -> Problem:
    mixture, truth = htsm.HuserWadsworth(delta, tau2**0.5), {"delta": delta, "tau2": tau2}
    return _papers_design("hw", mixture, truth | {"rho": rho}, seed, sites, replicates)


def huser_opitz_thibaud(seed: int, sites: int = 200, replicates: int = 20) -> Problem:
    mixture, truth = htsm.HuserOpitzThibaud(0.5, 1.0, 0.2), {"beta": 0.5, "tau2": 0.04, "rho": 0.05}
    return _papers_design("hot", mixture, truth, seed, sites, replicates)


def student_t(seed: int, sites: int = 200, replicates: int = 40) -> Problem:
    truth = {"df": 4.0, "tau2": 0.09, "rho": 0.1}
    return _papers_design("t", htsm.StudentTMixture(4.0, 0.3), truth, seed, sites, replicates)


def application(seed: int, sites: int = 88, replicates: int = 378) -> Problem:
    """The estimates of the paper's Table 1, on stations scattered over the southern Plains."""
    lon, lat = np.random.default_rng(seed).uniform([-104, 27], [-96, 41], (sites, 2)).T
    truth = {"delta": 0.53, "tau2": 1.837**2, "rho": 50.0, "nu": 0.344, "xi": 0.3392}
    truth |= {"sigma_at_zero": -17.531, "sigma_per_lon": -0.284, "sigma_per_lat": -0.1873}
    network = htsm.simulate(
        pd.DataFrame({"lon": lon, "lat": lat}, index=[f"s{k:03d}" for k in range(sites)]),
        replicates,
        mixture=htsm.HuserWadsworth(0.53, 1.837),
        correlation=htsm.Matern(50.0, 0.344),
        margin=htsm.GeneralizedPareto(50.0, -17.531 - 0.284 * lon - 0.1873 * lat, 0.3392),
        prob_below=0.98,
        seed=seed,
    )
    options = {"threshold": 50, "prob_below": 0.98, "margins": "joint"}
    surface = {"scale_covariates": ["lon", "lat"], "scale_link": "linear"}
    return Problem(network, options | surface, truth)


def rounded(seed: int, sites: int = 30, replicates: int = 40) -> Problem:
    """Whole numbers, with a tail scale of 2.5: most top values are ties, as in the Dutch gusts."""
    network = htsm.simulate(
        sites,
        replicates,
        mixture=htsm.HuserWadsworth(0.55, 2.0),
        correlation=htsm.Matern(0.5, 0.5),
        margin=htsm.GeneralizedPareto(20.5, 2.5, -0.1),
        prob_below=0.85,
        seed=seed,
    )
    network.values[:] = network.values.round()
    options = {"threshold": 20.5, "prob_below": 0.85, "margins": "joint"}
    truth = {"delta": 0.55, "tau2": 4.0, "rho": 0.5, "nu": 0.5, "sigma": 2.5, "xi": -0.1}
    return Problem(network, options, truth)


def ozone(seed: int, **options: Any) -> Problem:
    return Problem(htsm.example("midwest-ozone"), {"model": "hw"} | options, {})


PROBLEMS: dict[str, Callable[..., Problem]] = {
    "hw07": partial(huser_wadsworth, 0.7),
    "hw03": partial(huser_wadsworth, 0.3),
    "hot": huser_opitz_thibaud,
    "application": application,
    "ozone": ozone,
    "ozone-fixed": partial(ozone, margins="fixed"),
    "ozone-no-nugget": partial(ozone, no_nugget=True),
    "t": student_t,
    "rounded": rounded,
    "mild": partial(huser_wadsworth, 0.3, sites=12, replicates=60, rho=0.2),
    # As smooth between neighbouring sites as hw07.
    "large": partial(huser_wadsworth, 0.7, sites=2000, replicates=50, rho=0.1 * 0.1**0.5),
}
