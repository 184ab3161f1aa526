"""The one error and the one warning that htsm addresses to its users."""


class InputError(ValueError):
    """Input that htsm cannot use. The message names the cause and the remedy."""


class HtsmWarning(UserWarning):
    """A result that was computed, but that the user should doubt."""


class FitWarning(HtsmWarning):
    """A doubt that the fit also records, in its warnings or its verdict."""


class NotSavedWarning(HtsmWarning):
    """A finished fit could not be written. It is still returned."""
