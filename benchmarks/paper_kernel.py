"""The paper's sampler beside htsm's: two chains of delta each, on a small and a full design.

python benchmarks/paper_kernel.py
"""

import pandas as pd
import study
from matplotlib.figure import Figure
from problems import PROBLEMS

import htsm

DESIGNS = {"mild": "12 sites, delta = 0.3", "hw07": "200 sites, delta = 0.7"}
KERNELS = {"paper": ("the paper's kernel", 10_000), "rw": ("htsm's kernel", 1000)}


def main() -> None:
    folder = study.parser(__doc__, "paper-kernel").parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    figure, rows = Figure((9, 5.5), layout="constrained"), {}
    for axes, (design, title) in zip(
        figure.subplots(2, 2, sharey="row"), DESIGNS.items(), strict=True
    ):
        network, options, truth = PROBLEMS[design](seed=0)
        for ax, (kernel, (name, draws)) in zip(axes, KERNELS.items(), strict=True):
            run = {"kernel": kernel, "chains": 2, "draws": draws, "resume": True}
            fit = htsm.fit(network, output=folder / f"{design}-{kernel}.nc", **run, **options)
            rows[design, kernel] = fit.summary().loc["delta", ["mean", "sd", "ess_bulk", "r_hat"]]
            chains = fit.idata["posterior"]["delta"].values
            rows[design, kernel]["sd_within_chains"] = chains.std(axis=1).mean()
            ax.plot(chains.T, linewidth=0.8, alpha=0.8)
            ax.axhline(truth["delta"], color="black", linestyle="--", linewidth=1)
            ax.set_title(f"{title}: {name}", fontsize=10)
        axes[0].set_ylabel("delta")
    figure.supxlabel(
        "iteration after warm-up; a colour for each chain, and the truth dashed", fontsize=10
    )
    figure.savefig(folder / "paper-kernel.png", dpi=100)
    study.show(pd.DataFrame(rows).T, folder / "paper-kernel.csv")


if __name__ == "__main__":
    main()
