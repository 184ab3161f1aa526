"""Geweke's joint-distribution test, on many short independent chains.

Each chain starts from an exact draw of parameters and latents. It then alternates between
drawing data and updating. If the update leaves the posterior invariant, the end has the law of
the start, so every statistic's mean change is zero, with a plain standard error.
"""

import dataclasses
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from shortened import OPTIMISED

from htsm.dependence.fields.sites import locate
from htsm.dependence.links import ParetoLink
from htsm.inference.mcmc.hmc.course import before_correlation
from htsm.inference.mcmc.hmc.metric import Metric
from htsm.inference.mcmc.moves.metropolis import Walk
from htsm.inference.mcmc.moves.walks import Scales
from htsm.margins.censoring.peaks import CENSORED, EXCEEDANCE, MISSING, Exceedances, Peaks
from htsm.model.coordinates.anchored import Frame, Latents, latent_fields
from htsm.model.coordinates.cells import Layout
from htsm.model.coordinates.heights import Ranking, height_of
from htsm.model.observe import Intercept
from htsm.model.parameters import Parameters

POSITIONS = np.array([[0.1, 0.2], [0.8, 0.3], [0.3, 0.4], [0.5, 0.9], [0.2, 0.25]])
GAPS = np.array([[0, 0, 0, 0, 0], [0, 1, 0, 0, 0], [1, 0, 0, 1, 0], [1, 1, 1, 1, 1]], bool)
STEPS = np.array([0.0, 0.8, 0.3, 0.0, 1.5])
THRESHOLD = np.array([1.0, 2.0, 0.0, 1.5, 1.0])
# For the rank likelihood: more replicates, each site's count of exceedances, and how many tie.
RANKED_GAPS = np.vstack([np.zeros((3, 5), bool), GAPS])
COUNTS, TIED = np.array([3, 4, 1, 0, 5]), np.array([1, 2, 1, 1, 3])
LIMIT = 4.0  # standard errors; one of 40 statistics passes it by chance once in 400 runs


def blank_peaks(rounded, neighbours, ranked):
    """Every cell has a slot among the exceedances, so that one program serves all data."""
    gaps = RANKED_GAPS if ranked else GAPS
    replicate, site = (index.ravel() for index in np.indices(gaps.shape))
    ones = np.ones(gaps.size)
    high = ones if rounded else None
    return Peaks(
        np.where(gaps, MISSING, CENSORED),
        THRESHOLD,
        np.array([0.6, 0.7, 0.6, 0.75, 0.55]),
        Exceedances(replicate, site, ones < 0, ones, high, -ones, high, site if ranked else None),
        locate(POSITIONS, False).with_neighbours(neighbours),
        {"x": POSITIONS[:, 0], "year": np.arange(1.0 * len(gaps))[:, None]},
        0.5,
        1.0,
        COUNTS if ranked else None,
    )


def draw_prior(key, model, blank):
    keys, parameters = jax.random.split(key, 3), Parameters(model, (blank,))
    with Intercept(), handlers.trace() as trace, handlers.seed(rng_seed=keys[0]):
        model(blank)
    free = {k: biject_to(trace[k]["fn"].support).inv(trace[k]["value"]) for k in parameters.shapes}
    vector = parameters.join(free)
    parts = parameters(vector).parts
    factor = jnp.linalg.cholesky(parts.correlation.matrix(POSITIONS))
    z = jax.random.normal(keys[1], blank.kind.shape) @ factor.T
    return vector, z, parts.mixture.sample_radial(keys[2], blank.kind.shape[:1])


def draw_ranks(key, parts, z, radial):
    """The peaks, the nuggets and the heights. The data are the order of each site's largest x."""
    blank, mixture, *_ = parts
    nugget = jax.random.normal(key, z.shape)
    x = radial[:, None] * mixture.link(z) + mixture.tau * nugget
    x = jnp.where(RANKED_GAPS, -jnp.inf, x)
    counts = COUNTS
    if parts.states_rate:
        counts = (x > mixture.icdf(parts.prob_below)).sum(0)
    from_lowest = counts - 1 - (x[:, None] > x).sum(0)
    above = from_lowest >= 0
    rank = jnp.where(above, 8 * np.arange(5) + from_lowest // TIED, 0) + 1
    found = blank.exceedances._replace(valid=above.ravel(), rank=rank.ravel())
    kind = jnp.where(above, EXCEEDANCE, blank.kind)
    peaks = dataclasses.replace(blank, kind=kind, exceedances=found, ranked=jnp.asarray(counts))
    parts = parts._replace(peaks=peaks)
    return peaks, nugget, Ranking(parts).with_thresholds(height_of(parts, x.ravel()))


def draw_data(key, parts, z, radial):
    """The peaks, the nuggets, and where each reading lies in its rounding interval."""
    blank, mixture, _, margin, p, _ = parts
    nugget = jax.random.normal(key, z.shape)
    log_tail = mixture.log_sf(radial[:, None] * mixture.link(z) + mixture.tau * nugget)
    above = (log_tail < jnp.log1p(-p)) & ~GAPS
    excess_tail = jnp.where(above, log_tail - jnp.log1p(-p), -1.0)
    found, fraction = blank.exceedances._replace(valid=above.ravel()), None
    if margin is None:
        found = found._replace(log_tail_low=(excess_tail + jnp.log1p(-blank.prob_below)).ravel())
    else:
        shape = margin.concentration
        excess = margin.scale * jnp.expm1(-shape * excess_tail) / shape
        low = THRESHOLD + excess
        if found.high is not None:
            low = jnp.where(STEPS > 0, THRESHOLD + excess // STEPS * STEPS, low)
            at_low, at_high = jnp.exp(margin.log_sf(low)), jnp.exp(margin.log_sf(low + STEPS))
            share = (at_low - jnp.exp(excess_tail)) / (at_low - at_high)
            idle = jax.random.uniform(jax.random.fold_in(key, 1), z.shape)
            fraction = jax.scipy.special.logit(jnp.where(above & (STEPS > 0), share, idle)).ravel()
            found = found._replace(high=(low + STEPS).ravel())
        found = found._replace(low=low.ravel())
    kind = jnp.where(above, EXCEEDANCE, blank.kind)
    return dataclasses.replace(blank, kind=kind, exceedances=found), nugget, fraction


def stored_latents(parts, z, radial, nugget, fraction):
    mixture, layout, order = parts.mixture, Layout.of(parts), parts.peaks.sites.order
    if isinstance(mixture.link, ParetoLink):
        stored = jnp.log(jnp.log(radial))
    else:
        stored = jnp.log(radial - getattr(mixture.radial().support, "lower_bound", 0.0))
    frame = Frame.of(parts, layout, Latents(stored, None, fraction))
    exact = mixture.link.offset_at(nugget.T[order], frame.anchors)
    return Latents(stored, jnp.where(layout.exceeds, exact, frame.offset(z.T[order])), fraction)


def rank_statistics(parts, vector, latents):
    """`order` is 0 unless a move has broken the ranks."""
    found, (heights, thresholds) = parts.peaks.exceedances, latents.readings
    same = (found.site[:, None] == found.site) & found.valid[:, None] & found.valid
    broken = same & (found.rank[:, None] < found.rank) & (heights[:, None] > heights + 1e-6)
    by_site = jax.ops.segment_sum(jnp.tanh(heights / 2), found.site, 5)
    event = (jnp.tanh(heights / 2).reshape(-1, 5).sum(1) ** 2).sum()
    return {
        "height": jnp.array([*by_site, heights.max(), event, (by_site**2).sum()]),
        "threshold": jnp.array([thresholds.sum(), jnp.abs(thresholds).sum()]),
        "parameter by height": vector * by_site.sum(),
        "parameter by event": vector * event,
        "largest radial": jnp.sort(latents.radial)[-2:],
        "order": 1.0 * broken.sum(),
    }


def statistics(parts, vector, latents):
    z, _ = latent_fields(parts, latents)
    layout, found = Layout.of(parts), parts.peaks.exceedances
    anchors = Frame.of(parts, layout, latents).anchors
    residual = jnp.where(layout.exceeds, parts.mixture.link.residual(latents.cells, anchors), 0)
    white = jnp.linalg.solve(jnp.linalg.cholesky(parts.correlation.matrix(POSITIONS)), z.T)
    count, gaps = found.valid.sum(), GAPS if found.rank is None else RANKED_GAPS
    size = jnp.where(found.valid, jnp.arcsinh(found.low - found.log_tail_low), 0).sum()
    groups = {
        "parameter": vector,
        "parameter squared": vector**2,
        "parameter by count": vector * (count - 5),
        "parameter by size": vector * (size - 2 * count),
        "radial": jnp.array([latents.radial[:-1].mean(), latents.radial[-1]]),
        "radial squared": (latents.radial**2).mean(),
        "field": jnp.array([z[~gaps].mean(), z[gaps].mean(), (z**2).mean(), (white**2).mean()]),
        "nugget": jnp.array([residual.sum(), (residual**2).sum() - count]),
    }
    if found.rank is not None:
        groups |= rank_statistics(parts, vector, latents)
    elif latents.readings is not None:
        fractions = jnp.where(found.valid, latents.readings, 0)
        groups["fraction"] = jnp.array(
            [fractions.sum(), jnp.abs(fractions).sum() - 2 * np.log(2) * count]
        )
    return {f"{k} {i}": x for k, v in groups.items() for i, x in enumerate(jnp.ravel(v))}


def tuned_chain(kernel, parameters, vector, latents, cycle):
    """A chain past warm-up, with long steps and an arbitrary, non-zero response."""
    rng = np.random.default_rng(0)

    def tuned(part):
        if isinstance(part, Walk):
            return part._replace(factor=6 * part.factor)
        if isinstance(part, Scales):
            return Scales(tuned(part.parameters), jnp.zeros_like(part.log_radial))
        if isinstance(part, Metric):
            noisy = {
                k: 0.1 * rng.normal(size=x.shape)
                for k, x in part._asdict().items()
                if "response" in k
            }
            curvature = 3 * jnp.eye(len(part.curvature)) + 0.5
            curvature += 9 * jnp.diag(jnp.arange(len(curvature)) >= before_correlation(parameters))
            levels = jax.tree.map(lambda x: 1.0 + jnp.arange(len(x)), part.level_curvature)
            part = part._replace(level_curvature=levels)
            return part._replace(curvature=curvature, log_step=jnp.log(0.25), **noisy)
        return part

    chain = kernel.chain_at(parameters, vector, latents)
    tuning = jax.tree.map(
        tuned, chain.tuning, is_leaf=lambda x: isinstance(x, Walk | Scales | Metric)
    )
    if tuning.get("largest"):
        tuning["largest"] = jax.tree.map(jnp.zeros_like, tuning["largest"])
    return chain._replace(tuning=tuning, count=1000 + cycle)


def for_each_chain(function):
    """Compiled, with a first axis of chains on every argument and result."""

    def mapped(*arguments):
        return jax.lax.map(lambda given: function(*given), arguments)

    return jax.jit(mapped, compiler_options=OPTIMISED)


@cache
def simulator(model, rounded, ranked, neighbours):
    """All but the update, so that tests of one model compile it once."""
    blank = blank_peaks(rounded, neighbours, ranked)

    def draw(key, vector, z, radial):
        parts = Parameters(model, (blank,))(vector).parts
        peaks, nugget, fraction = (draw_ranks if ranked else draw_data)(key, parts, z, radial)
        parts = Parameters(model, (peaks,))(vector).parts
        return peaks, stored_latents(parts, z, radial, nugget, fraction)

    def measure(peaks, vector, latents):
        parts = Parameters(model, (peaks,))(vector).parts
        return statistics(parts, vector, latents), (vector, *latent_fields(parts, latents))

    return tuple(map(for_each_chain, (lambda key: draw_prior(key, model, blank), draw, measure)))


def run(
    model, kernel, *, rounded=False, ranked=False, neighbours=0, chains=3000, cycles=4, update=None
):
    """Each statistic's change in standard errors, and how much of its variance the update renewed.

    `update(key, parameters, chain)`, if given, takes the place of the kernel's iteration. Four
    `neighbours` make a Vecchia field that is exact.
    """
    from_prior, draw, measure = simulator(model, rounded, ranked, neighbours)
    update = update or (lambda *given: kernel.iterate(*given, 0)[0])

    @for_each_chain
    def updated(key, cycle, peaks, vector, latents):
        parameters = Parameters(model, (peaks,))
        chain = update(key, parameters, tuned_chain(kernel, parameters, vector, latents, cycle))
        return chain.vector, chain.latents

    def split(keys, count=2):
        return jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(keys)

    first, rest = split(jax.random.split(jax.random.key(0), chains))
    state, found = from_prior(first), []
    for cycle, keys in enumerate(split(rest, cycles)):
        data_keys, update_keys = split(keys)
        peaks, latents = draw(data_keys, *state)
        given = peaks, state[0], latents
        before, _ = measure(*given)
        after, state = measure(peaks, *updated(update_keys, np.full(chains, cycle), *given))
        found.append(jax.device_get((before, after)))

    scores, renewed = {}, {}
    for name in before:
        values = np.array([[each[name] for each in pair] for pair in found])  # cycle, end, chain
        assert np.isfinite(values).all(), name
        change = (values[:, 1] - values[:, 0]).sum(axis=0)
        scores[name] = change.mean() / max(change.std(), 1e-6) * np.sqrt(chains)
        renewed[name] = change.var() / max(2 * values.var(), 1e-12)
    return scores, renewed


def worst(scores):
    return max(map(abs, scores.values()))
