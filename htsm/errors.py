"""The one error and the one warning that htsm addresses to its users."""


class InputError(ValueError):
    """Input that htsm cannot use. The message names the cause and the remedy."""


class HtsmWarning(UserWarning):
    """A result that was computed, but that the user should doubt."""
