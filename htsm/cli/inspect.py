"""`htsm inspect`: what was read, what was assumed, and what looks wrong."""

import json
from typing import Any

import click

from htsm.cli.data_options import data_options, load_network


@click.command()
@data_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
def inspect(as_json: bool, **options: Any) -> None:
    """Say what was read, what was assumed, and what looks wrong."""
    import numpy as np

    network = load_network(options)
    facts = {
        "sites": network.values.shape[1],
        "replicates": network.values.shape[0],
        "missing": int(np.isnan(network.values).sum()),
        "station_ids": network.station_ids,
        "mean": float(np.nanmean(network.values)),
    }
    click.echo(json.dumps(facts) if as_json else repr(network))
