"""The paper's formulas in plain SciPy, sharing no code with htsm."""

import numpy as np
from scipy import integrate, optimize, special, stats


def smooth_sf(x, delta):
    if delta == 0.5:
        return (1 + np.log(x)) / x
    return (delta * x ** (-(1 - delta) / delta) - (1 - delta) / x) / (2 * delta - 1)


def smooth_pdf(x, delta):
    if delta == 0.5:
        return np.log(x) / x**2
    return (1 - delta) / (2 * delta - 1) * (x ** (-1 / delta) - x**-2.0)


def _over_nugget(function, x, tau):
    """The mean of function(x - nugget), over the nuggets that leave it above 1."""
    if tau == 0:
        return function(x)
    kink = (x - 1) / tau
    top = min(kink, 12.0)
    breaks = [top - step / tau for step in (0.01, 0.1, 1, 10)] + [0.0]
    bottom = min(-12.0, top - 8)
    return integrate.quad(
        lambda e: function(x - tau * e) * np.exp(-e * e / 2) / np.sqrt(2 * np.pi),
        bottom,
        top,
        points=[b for b in breaks if bottom < b < top],
        epsabs=0,
        epsrel=1e-10,
        limit=200,
    )[0]


def hw_sf(x, delta, tau):
    below = special.ndtr((1 - x) / tau) if tau else 0.0
    return below + _over_nugget(lambda s: smooth_sf(s, delta), x, tau)


def hw_cdf(x, delta, tau):
    return _over_nugget(lambda s: 1 - smooth_sf(s, delta), x, tau)


def hw_pdf(x, delta, tau):
    return _over_nugget(lambda s: smooth_pdf(s, delta), x, tau)


def hw_isf(tail, delta, tau):
    def gap(log_x):
        return np.log(hw_sf(np.exp(log_x), delta, tau) / tail)

    return np.exp(optimize.brentq(gap, 1e-9, 100, xtol=1e-13))


def matern(distance, rho, nu):
    x = np.where(distance > 0, distance / rho, 1.0)
    return np.where(distance > 0, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1)


def hw_log_joint(y, z, radial, correlation, *, delta, tau, threshold, p, sigma, xi):
    """log p(y, z, R | parameters), for (replicates, sites) readings with NaN where missing."""
    total = stats.multivariate_normal(cov=correlation).logpdf(z).sum()
    total += stats.pareto((1 - delta) / delta).logpdf(radial).sum()
    smooth = radial[:, None] / stats.norm.sf(z)
    threshold, p, sigma = (np.broadcast_to(a, y.shape) for a in (threshold, p, sigma))
    for cell in zip(*np.nonzero(~np.isnan(y)), strict=True):
        if y[cell] <= threshold[cell]:
            total += stats.norm.logcdf((hw_isf(1 - p[cell], delta, tau) - smooth[cell]) / tau)
        else:
            margin = stats.genpareto(xi, threshold[cell], sigma[cell])
            x = hw_isf((1 - p[cell]) * margin.sf(y[cell]), delta, tau)
            total += stats.norm.logpdf(x, smooth[cell], tau) - np.log(hw_pdf(x, delta, tau))
            total += np.log(1 - p[cell]) + margin.logpdf(y[cell])
    return total
