"""The coefficient of tail dependence against delta, with and without the nugget.

python benchmarks/eta.py

At a level u it is (1 + chibar_u) / 2, which tends to eta whatever the nugget.
"""

import jax
import numpy as np
import pandas as pd
import study
from matplotlib.figure import Figure

import htsm

DELTAS, CORRELATION, TAUS = np.linspace(0.05, 0.95, 37), 0.4, (0.0, 3.0)
TAILS = (0.2, 1e-2, 1e-8)


@jax.jit
def at_level(delta: float, tau: float, tail: float) -> jax.Array:
    return (1 + htsm.HuserWadsworth(delta, tau).chibar(1 - tail, CORRELATION)) / 2


def main() -> None:
    folder = study.parser(__doc__, "eta").parse_args().folder
    table = pd.DataFrame(index=pd.Index(DELTAS.round(3), name="delta"))
    table["limit"] = np.asarray(htsm.HuserWadsworth(DELTAS, 3.0).eta(CORRELATION))
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    ax.plot(DELTAS, table["limit"], color="black", label="limit")
    for colour, tail in enumerate(TAILS):
        for tau, style in zip(TAUS, ("-", "."), strict=True):
            label = f"1 - u = {tail:g}, tau = {tau:g}"
            table[label] = [float(at_level(delta, tau, tail)) for delta in DELTAS]
            ax.plot(DELTAS, table[label], style, color=f"C{colour}", label=label)
    ax.set(xlabel="delta", ylabel="eta", title=f"Gaussian correlation {CORRELATION}")
    ax.legend(frameon=False, fontsize=8)
    study.show(table, folder / "eta.csv")
    figure.savefig(folder / "eta.png", dpi=110)


if __name__ == "__main__":
    main()
