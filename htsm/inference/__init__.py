"""Running chains, judging them, and the result with its file."""
