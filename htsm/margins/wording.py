"""Naming stations in a sentence."""

import numpy as np

from htsm.data.network import Network
from htsm.data.wording import listing


def name_stations(network: Network, chosen: np.ndarray) -> str:
    """For example "station A" or "12 stations (A, B, ... and 4 more)", from a mask."""
    ids = [str(label) for label in network.stations.index[chosen]]
    if len(ids) == 1:
        return f"station {ids[0]}"
    return f"{len(ids)} stations ({listing(ids)})"
