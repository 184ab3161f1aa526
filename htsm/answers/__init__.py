"""Answers from a fit, with their plots: `from htsm import answers`."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
