"""From a network to its peaks: thresholds, rounding, and the checks on them."""
