"""Gaussian scale mixtures in plain SciPy, from the quantiles of R. No code is shared with htsm."""

import importlib.util
from functools import cache
from pathlib import Path

import numpy as np
from scipy import integrate, special

import htsm


@cache
def laplace_class():
    path = Path(__file__).resolve().parents[1] / "models" / "laplace.py"
    spec = importlib.util.spec_from_file_location("laplace_model", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.LaplaceMixture


def build(family, parameter, tau):
    if family == "t":
        return htsm.StudentTMixture(parameter, tau)
    if family == "hot":
        return htsm.HuserOpitzThibaud(parameter, 1.0, tau)
    if family == "hw":
        return htsm.HuserWadsworth(parameter, tau)
    return laplace_class()(tau)


def radius(family, parameter, depth):
    """The radius that is exceeded with probability exp(-depth)."""
    if family == "t":
        return np.sqrt(parameter / 2 / special.gammaincinv(parameter / 2, np.exp(-depth)))
    if family == "hot":
        return np.exp(np.log1p(parameter * depth) / parameter if parameter else depth)
    return np.sqrt(2 * depth)


def over_radius(function, family, parameter):
    """The mean of a vector-valued function of R, each element of which should be near 1."""

    def integrand(root):
        return function(radius(family, parameter, root**2)) * 2 * root * np.exp(-(root**2))

    points = np.sqrt([1e-6, 1e-3, 0.1, 1, 3, 6, 10, 15, 20, 25, 30, 40])
    return integrate.quad_vec(integrand, 1e-7, 8, points=points, epsrel=1e-9, norm="max")[0]


def sf_and_pdf(x, family, parameter, tau, size=1.0):
    """`size` is a rough value of the results, by which the quadrature's tolerance is relative."""

    def given(r):
        sd = np.hypot(r, tau)
        pdf = np.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
        return np.array([special.ndtr(-x / sd), pdf]) / size

    return over_radius(given, family, parameter) * size


def joint_sf(x, correlation, family, parameter, tau, size=1.0):
    def given(r):
        level = x / np.hypot(r, tau)
        diluted = correlation * r**2 / (r**2 + tau**2)
        slope = np.sqrt((1 - diluted) / (1 + diluted))
        return (special.ndtr(-level) - 2 * special.owens_t(level, slope)) / size

    return over_radius(given, family, parameter) * size
