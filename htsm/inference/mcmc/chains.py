"""Chains on threads, advanced in rounds until there is a reason to stop."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from htsm.errors import InputError
from htsm.inference.engine import Engine, Where
from htsm.inference.kept import Thinned, dimensions
from htsm.inference.mcmc.compiled import sampler_for
from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.placement import placement_on
from htsm.inference.settings import MOST_DRAWS, Settings, cores, most_fields
from htsm.margins.censoring.peaks import Peaks
from htsm.model.files import Model
from htsm.model.parameters import Parameters
from htsm.results.convergence import Convergence, assess
from htsm.results.storage.fit_file import Groups, Sample, record_of

_LONGEST_ROUND = 250  # iterations
_LONG = 600  # seconds
_COMPILERS = 3  # at once, each of which takes memory
_USUAL_DRAWS = 2000  # for each chain, until its ESS says more


def _round_length(pace: float) -> int:
    """A second's iterations; or, where they are slow, up to eight within ten seconds.

    Chains wait for each other at the end of a round, and over several iterations their random
    trajectory lengths even out.
    """
    return min(math.ceil(max(pace, min(8, 10 * pace))), _LONGEST_ROUND)


def _next_check(drawn: int) -> int:
    """Convergence is judged at fixed lengths, so that the clock cannot change the draws."""
    check = 200
    while check <= drawn:
        check += max(50, check // 1000 * 50)
    return check


def _long_run(seconds: float, ranked: bool, fixed: bool) -> str | None:
    if seconds <= _LONG:
        return None
    length = f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
    length += "" if fixed else ", or several times that if its chains mix slowly"
    return (
        f"At this pace the fit will take about {length}. For an approximate posterior in a minute "
        'or a few, use --kernel simulation (kernel="simulation")'
        + ("." if ranked else ", which needs sitewise or ranks margins.")
    )


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(trees))


def _leaf_names(chain: Any) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(chain))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


class Chains(Engine):
    """The state of a run: every chain at the same iteration, and the draws so far."""

    def __init__(
        self, kernel: Kernel, model: Model, replicates: int, settings: Settings, where: Where
    ) -> None:
        if where.executor is not None:
            raise InputError(
                "Chains run on this process's threads, so they cannot use an executor. Leave it "
                "out, or choose the simulation kernel."
            )
        self.placement = placement_on(where.devices, settings.kernel, kernel.shares, replicates)
        self._kernel, self._model, self.settings = kernel, model, settings
        self.leads, self.iterations = self.placement.leads, 0
        self.convergence: Convergence | None = None
        self._began, self._advised = time.monotonic(), False
        self._timed = np.zeros(2)  # the seconds and the iterations of this run's rounds

    def start(self, peaks: Peaks, saved: Groups | None) -> None:
        settings, placement = self.settings, self.placement
        self._dims = dimensions(Parameters(self._model, (peaks,)))
        self._data, self._ranked = placement.data(peaks), peaks.ranked is not None
        self._keys = list(jax.random.split(jax.random.key(settings.seed), settings.chains))
        sampler = sampler_for(self._model, self._kernel, settings.warmup, placement)
        with ThreadPoolExecutor(min(cores(), _COMPILERS)) as pool:
            self._programs = sampler.for_data(self._data, peaks, pool)
        with ThreadPoolExecutor(placement.threads) as pool:
            start = self._programs.start
            with threadpool_limits(1):
                self.states = list(pool.map(lambda key: start(key, self._data)[0], self._keys))
                field = _stacked([self._field(state) for state in self.states])
        if not np.isfinite(field["field"]).all():
            raise InputError(
                "No starting values give the data a positive density. Check that the priors "
                "allow a margin that covers the largest reading, `prob_below` of at least 1/2, "
                "and a correlation that is not singular (a smaller range or smoothness)."
            )
        self.draws = Thinned(MOST_DRAWS)
        most = most_fields(peaks.kind.size, 1 + ("mismatch" in field))
        self.fields = Thinned(max(2, most // settings.chains))
        self.fields.restore(jax.tree.map(lambda a: a[:, None][:, :0], field))
        self.draws.restore(_stacked([self._call(k, 0, 0)[1] for k in range(settings.chains)]))
        self._names = _leaf_names(self.states[0])
        if saved is not None:
            self._restore(saved)

    def _restore(self, groups: Groups) -> None:
        record, saved = record_of(groups), groups["sampler_state"]
        for chain, state in enumerate(self.states):
            blank, structure = jax.tree.flatten(self.placement.to_host(state))
            named = zip(self._names, blank, strict=True)  # an empty array is not saved
            leaves = [saved[name].values[chain] if leaf.size else leaf for name, leaf in named]
            self.states[chain] = self.placement.from_host(jax.tree.unflatten(structure, leaves))
        self.iterations = record["iterations"]
        self.draws.stride, self.fields.stride = record["thinning"], record["field_thinning"]
        blank = self.draws.arrays
        self.draws.restore({g: {k: groups[g][k].values for k in blank[g]} for g in blank})
        self.fields.restore({name: groups["latent"][name].values for name in self.fields.arrays})

    def sample(self) -> Sample:
        draws, fields = self.draws, self.fields
        record = {"thinning": draws.stride, "field_thinning": fields.stride}
        record["iterations"] = self.iterations
        numbers = np.arange(1, fields.kept + 1) * fields.stride // draws.stride - 1
        leaves = jax.tree.leaves(_stacked([self.placement.to_host(state) for state in self.states]))
        state = dict(zip(self._names, leaves, strict=True))
        return Sample(draws.arrays | {"latent": fields.arrays}, self._dims, numbers, state, record)

    def progress(self) -> tuple[str, str, float]:
        settings, found, done, drawn = self.settings, self.convergence, self.iterations, self.drawn
        if done < settings.warmup:
            return "warming up", f"{done}/{settings.warmup}", done / settings.warmup
        if settings.draws is not None:
            return "sampling", f"{drawn}/{settings.draws}", drawn / settings.draws
        if found is None:
            return "sampling", f"{drawn} draws", 1e-3
        ess = f"ESS {found.ess:.0f}/{settings.min_ess:.0f} ({found.slowest})"
        share = min(max(found.ess / settings.min_ess, 1e-3), 0.99)
        return "sampling", f"{drawn} draws, {ess}, R-hat {found.rhat:.3f}", share

    def advice(self) -> str | None:
        (seconds, iterations), settings, found = self._timed, self.settings, self.convergence
        if self._advised or seconds < 10 or iterations < 3:
            return None
        wanted: float = settings.draws or _USUAL_DRAWS
        if found is not None and found.ess > 0:
            wanted = self.drawn * settings.min_ess / found.ess
        left = max(settings.warmup + wanted - self.iterations, 0) * seconds / iterations
        whole = time.monotonic() - self._began + left
        sentence = _long_run(whole, self._ranked, settings.draws is not None)
        self._advised = sentence is not None
        return sentence

    def agree(self, wish: bool) -> bool:
        return bool(self.placement.agree(wish)[0])

    def _field(self, state: Any) -> Any:
        return jax.device_get(self._programs.fields(self._data, state)[0])

    @property
    def drawn(self) -> int:
        return max(self.iterations - self.settings.warmup, 0)

    def _call(self, chain: int, length: int, keep_field: int) -> tuple[Any, Any, Any]:
        state, drawn = self._programs.advance(
            self._keys[chain], self._data, self.states[chain], self.settings.warmup, length
        )
        return state, drawn, self._field(state) if keep_field else None

    def _round(self, pool: ThreadPoolExecutor, length: int) -> None:
        warming = self.settings.warmup - self.iterations
        if warming > 0:
            length, keep_field = min(length, warming), False
        else:
            to_field = self.fields.stride - self.drawn % self.fields.stride
            goal = self.settings.draws or _next_check(self.drawn)
            length = min(length, to_field, goal - self.drawn)
            keep_field = length == to_field
        found = pool.map(lambda k: self._call(k, length, keep_field), range(len(self.states)))
        self.states, drawn, fields = map(list, zip(*found, strict=True))
        self.iterations += length
        if warming <= 0:
            self.draws.add(_stacked(drawn), self.drawn)
        if keep_field:
            self.fields.add(jax.tree.map(lambda a: a[:, None], _stacked(fields)), self.drawn)

    def _finished(self) -> str | None:
        if self.settings.draws is not None:
            return "length" if self.drawn >= self.settings.draws else None
        if self.drawn == _next_check(self.drawn - 1):
            arrays = self.draws.arrays
            self.convergence = assess(arrays["posterior"], arrays["parts"]["free"])
            if self.convergence.reached(self.settings.min_ess):
                return "converged"
        return None

    def run(
        self, deadline: float, after_round: Callable[[], None], interrupt: threading.Event
    ) -> str:
        length = 1
        # Each chain has a core, so threads within the linear algebra would only wait on each other.
        with (
            ThreadPoolExecutor(self.placement.threads) as pool,
            threadpool_limits(1),
        ):
            while (reason := self._finished()) is None:
                wishes = interrupt.is_set(), time.monotonic() > deadline, length
                interrupted, late, length = self.placement.agree(*wishes)
                if interrupted or late:
                    return "interrupted" if interrupted else "time"
                after_round()
                began, before = time.monotonic(), self.iterations
                self._round(pool, length)
                seconds, done = max(time.monotonic() - began, 1e-6), self.iterations - before
                self._timed += seconds, done
                length = _round_length(done / seconds)
        return reason
