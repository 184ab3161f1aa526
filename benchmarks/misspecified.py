"""Huser-Wadsworth fitted to other processes: true, empirical and fitted chi at distance 1.

python benchmarks/misspecified.py [--sites 100] [--replicates 40]
"""

import numpy as np
import pandas as pd
import study
from matplotlib.figure import Figure
from scipy import stats

import htsm
from htsm import answers

FIELD, DISTANCE = htsm.Matern(1.0, 1.5), 1.0
LEVELS = np.array([0.9, 0.925, 0.95, 0.975, 0.99])
DESIGNS = {"skew-t": (htsm.StudentTMixture(6.0), 3.0)}
DESIGNS |= {f"beta = {beta}": (htsm.HuserOpitzThibaud(float(beta), 1.0), 0.0) for beta in (0, 1, 5)}


def true_chi(mixture: object, skew: float) -> np.ndarray:
    """From two million simulated pairs."""
    pair = np.array([[0.0, 0.0], [DISTANCE, 0.0]])
    values = htsm.simulate(pair, 2_000_000, mixture=mixture, correlation=FIELD, skew=skew).values
    lower = stats.rankdata(values, axis=0).min(axis=1) / len(values)
    return (lower[:, None] > LEVELS).mean(axis=0) / (1 - LEVELS)


def main() -> None:
    parser = study.parser(__doc__, "misspecified")
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--minutes", type=float, default=10, help="the time limit of each fit")
    options = parser.parse_args()
    folder = options.folder / f"{options.sites}x{options.replicates}"
    folder.mkdir(parents=True, exist_ok=True)
    figure, tables = Figure((8, 6), layout="constrained"), {}
    axes = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    for seed, (ax, (name, (mixture, skew))) in enumerate(zip(axes, DESIGNS.items(), strict=True)):
        parts = {"mixture": mixture, "correlation": FIELD, "skew": skew, "seed": seed}
        margin = htsm.GeneralizedPareto(11.0, 1.0, 0.0)
        network = htsm.simulate(options.sites, options.replicates, margin=margin, **parts)
        fit = htsm.fit(
            network,
            threshold=11,
            prob_below=0.8,
            margins="joint",
            smoothness=1.5,
            max_minutes=options.minutes,
            output=folder / f"fit-{seed}.nc",
            resume=True,
        )
        print(name, fit, sep="\n")
        model = answers.model_chi(fit, distances=[DISTANCE], levels=LEVELS).isel(distance=0)
        seen = answers.empirical_chi(fit, bins=[0.95, 1.05], levels=LEVELS[:4]).isel(distance=0)
        table = pd.DataFrame({"true": true_chi(mixture, skew)}, pd.Index(LEVELS, name="level"))
        ax.plot(LEVELS, table["true"], color="black", label="true")
        for label, found, colour in (("fitted", model, "C0"), ("empirical", seen, "C1")):
            ends = [f"{label}{suffix}" for suffix in ("", "_lower", "_upper")]
            table[ends] = (
                found[["chi", "chi_lower", "chi_upper"]].reset_coords(drop=True).to_dataframe()
            )
            ax.plot(LEVELS, table[label], "--", color=colour, label=f"{label}, with 95% band")
            ax.fill_between(
                LEVELS, table[ends[1]], table[ends[2]], color=colour, alpha=0.15, linewidth=0
            )
        ax.set(title=name + ("" if fit.converged else " (not converged)"), ylim=(0, 1))
        mixing = {"ess": fit.summary()["ess_bulk"].min(), "converged": fit.converged}
        tables[name] = table.assign(prob_dependent=fit.prob_dependent, **mixing)
    axes[0].legend(frameon=False)
    figure.supxlabel("level u")
    figure.supylabel("chi at distance 1")
    figure.savefig(folder / "misspecified.png", dpi=110)
    study.show(pd.concat(tables), folder / "misspecified.csv")


if __name__ == "__main__":
    main()
