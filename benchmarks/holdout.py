"""Huser-Wadsworth against Student t, on five held-out ozone monitors.

python benchmarks/holdout.py [FOLDER]

With a folder, the two fits are kept there and resumed, and the figure is written there.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import htsm
from htsm import answers


def main(folder: Path | None) -> None:
    network = htsm.example("midwest-ozone").select(min_coverage=1)
    held = sorted(np.random.default_rng(0).choice(network.station_ids, 5, replace=False).tolist())
    print(network, "holding out", ", ".join(held))
    validations = {}
    for model in ("hw", "t"):
        output = None if folder is None else folder / f"{model}.nc"
        fit = htsm.fit(network.select(exclude=held), model, output=output, resume=bool(output))
        print(fit, end="\n\n")
        validations[model] = answers.validate(fit, network)
    table = answers.compare(validations)
    print(table.T.to_string(), table.attrs["notes"], sep="\n")
    for model, found in validations.items():
        seen = found["observed"]
        outside = (seen < found["expected_lower"]) | (seen > found["expected_upper"])
        print(model, "QQ points outside the envelope:", outside.sum("rank").to_pandas().to_dict())
    if folder is not None:
        figure = Figure((10, 10), layout="constrained")
        *rows, last = figure.subplots(3, 2, height_ratios=[3, 3, 1])
        for row, (model, found) in zip(rows, validations.items(), strict=True):
            for ax, statistic in zip(row, ("mean", "maximum"), strict=True):
                answers.plot_quantiles(found, statistic, ax=ax).set_title(model, loc="right")
        for ax, score in zip(last, ("log_score", "crps"), strict=True):
            answers.plot_scores(table, score, ax=ax)
        figure.savefig(folder / "holdout.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
