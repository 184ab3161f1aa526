"""Naming stations in a sentence."""

import numpy as np

from htsm.data.network import Network


def name_stations(network: Network, chosen: np.ndarray, most: int = 8) -> str:
    """For example "station A" or "12 stations (A, B, ... and 4 more)", from a mask."""
    ids = [str(label) for label in network.stations.index[chosen]]
    if len(ids) == 1:
        return f"station {ids[0]}"
    rest = f" and {len(ids) - most} more" if len(ids) > most else ""
    return f"{len(ids)} stations ({', '.join(ids[:most])}{rest})"
