"""The same smooth process, with delta = 1/2, under ever smaller nuggets.

python benchmarks/small_nugget.py [--sites 200]

The paper's prior gives tau^2 = 0.0025 a weight of exp(-40), so tau is half-Cauchy here.
"""

from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import study
from matplotlib.figure import Figure
from problems import huser_wadsworth

import htsm

NUGGETS = (9.0, 3.0, 0.5, 0.0025)


def model(peaks: Any) -> None:
    delta = numpyro.sample("delta", dist.Uniform(0, 1))
    tau = numpyro.sample("tau", dist.HalfCauchy(1))
    rho = numpyro.sample("rho", dist.HalfCauchy(1))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(1))
    xi = numpyro.sample("xi", dist.Uniform(-0.5, 0.5))
    htsm.observe(
        peaks,
        mixture=htsm.HuserWadsworth(delta, tau),
        correlation=htsm.Matern(rho, 1.5),
        margin=htsm.GeneralizedPareto(peaks.threshold, sigma, xi),
    )


def main() -> None:
    parser = study.parser(__doc__, "small-nugget")
    parser.add_argument("--sites", type=int, default=200)
    options = parser.parse_args()
    folder = options.folder / f"{options.sites}-sites"
    folder.mkdir(parents=True, exist_ok=True)
    figure, tables = Figure((9, 7), layout="constrained"), {}
    for row, tau2 in zip(figure.subplots(len(NUGGETS), 2), NUGGETS, strict=True):
        network = huser_wadsworth(0.5, 0, options.sites, tau2=tau2).network
        output = folder / f"fit-{tau2}.nc"
        fit = htsm.fit(network, model, threshold=11, prob_below=0.8, output=output, resume=True)
        truth = pd.Series({"delta": 0.5, "tau": np.sqrt(tau2)})
        summary = fit.summary().loc[
            truth.index, ["mean", "hpd_low", "hpd_high", "ess_bulk", "r_hat"]
        ]
        tables[tau2] = summary.assign(
            truth=truth, converged=fit.converged, seconds=fit.record["seconds"]
        )
        for ax, (name, value) in zip(row, truth.items(), strict=True):
            ax.plot(fit.idata["posterior"][name].values.T, linewidth=0.4, alpha=0.8)
            ax.axhline(value, color="black", linestyle="--")
            ax.set(ylabel=name, title=f"tau² = {tau2:g}")
    figure.supxlabel("draw; a colour for each chain, and the truth dashed")
    figure.savefig(folder / "small-nugget.png", dpi=100)
    study.show(pd.concat(tables), folder / "small-nugget.csv")


if __name__ == "__main__":
    main()
