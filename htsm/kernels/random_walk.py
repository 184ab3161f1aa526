"""htsm's own kernel, for `numpyro.infer.MCMC`."""

from collections.abc import Callable
from typing import Any

from htsm.kernels import anchored
from htsm.kernels.method import Kernel


class AdaptiveRandomWalk(Kernel):
    """An adaptive sampler in anchored coordinates, for any model that calls `htsm.observe`.

    The latent field stays in the kernel's state, and only the global parameters are collected.
    Each chain finds its own start. Adaptation ends with warm-up, for which 300 iterations are
    usually enough, or 2,000 without gradients.

    Args:
        model: a NumPyro model function.
        gradients: move the latents and the parameters outside the correlation together, by
            short Hamiltonian trajectories. False gives the pure random walk, which is slower
            but differentiates nothing.
    """

    def __init__(self, model: Callable[..., Any], *, gradients: bool = True) -> None:
        super().__init__(model, anchored.method(gradients))
