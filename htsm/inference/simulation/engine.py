"""The simulation kernel's run: simulate a round, learn from it, check, and go on or stop."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from threading import Event
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from htsm.errors import InputError
from htsm.inference.engine import Engine, Where
from htsm.inference.kept import dimensions
from htsm.inference.settings import Settings, cores
from htsm.inference.simulation import checks, records
from htsm.inference.simulation.broad import closest, with_error
from htsm.inference.simulation.design import design_of
from htsm.inference.simulation.learning import Learnt, Round, round_about
from htsm.inference.simulation.prior import Prior
from htsm.inference.simulation.scope import check_scope
from htsm.inference.simulation.summaries import broad_count
from htsm.margins.censoring.peaks import Peaks
from htsm.model.files import Model
from htsm.model.parameters import Parameters
from htsm.results.diagnostics import calibrated
from htsm.results.storage.fit_file import Groups, Sample, record_of

SHARES = 0.2, 0.25, 0.55  # of the planned simulations, in each round
_DRAWS = 4000
_HELD_OUT = 6  # one in so many
_MOST_AT_EDGE = 0.1
_MOST_ROUNDS = 5  # for a record unlike the simulations, which more of them would not cure
_CLEAR_MISFIT = 1.3  # a distance that need not wait for the last planned round
_BROAD_ROUNDS = 2


def planned_simulations(cells: int, parameters: int) -> int:
    """More for a small record, where they are cheap, and for many parameters."""
    return int(np.clip(4e8 / cells, 4000, 10_000) * max(1, parameters / 5))


def _enough(found: dict[str, Any]) -> bool:
    hopeless = bool(found["misfit"]) and found["rounds"] >= _MOST_ROUNDS
    return calibrated(found) or hopeless


class Simulations(Engine):
    """Each simulation follows from the seed and its own number, whoever runs it and whenever."""

    def __init__(
        self, _: None, model: Model, replicates: int, settings: Settings, where: Where
    ) -> None:
        if where.devices is not None:
            raise InputError(
                "The simulation kernel does not split replicates over devices. Leave devices out: "
                "it uses a GPU if JAX has one, and an executor spreads it over machines."
            )
        if not isinstance(where.executor, Executor | None):
            raise InputError(
                f"executor is a {type(where.executor).__name__}. Give a concurrent.futures "
                "executor, such as a Dask client's get_executor()."
            )
        self._model, self.settings, self._executor = model, settings, where.executor

    def start(self, peaks: Peaks, saved: Groups | None) -> None:
        parameters = Parameters(self._model, (peaks,))
        check_scope(parameters, peaks)
        self._dims, self.prior = dimensions(parameters), Prior(parameters)
        self._before = self.prior.drawn(self.prior.sample)
        some = self.prior.processes(self.prior.sample)
        self.design, top = design_of(peaks, some.correlation.follows_direction, some.extensions)
        self._record = records.summaries_of_record(self.design, top)
        self._broad = broad_count(self.design)
        self._planned = planned_simulations(peaks.kind.size, size := parameters.size)
        self._rounds = [Round(self._size_of(0), np.zeros(size), np.eye(size))]
        self._scores = self._scores_of(0)
        self._summaries = [np.empty((0, len(self._record)), np.float32)]
        self._vectors, self._found = np.empty((0, size)), dict[str, Any]()
        if saved is not None:
            self._restore(saved)

    def _restore(self, groups: Groups) -> None:
        state = {name: x.values for name, x in groups["sampler_state"].items()}
        rounds = (state[f"round_{name}"] for name in ("simulations", "centre", "root"))
        self._rounds = [Round(int(count), *rest) for count, *rest in zip(*rounds, strict=True)]
        self._scores, self.prior.quantiles = state["scores"], state["prior_quantiles"]
        self._summaries.append(state.get("summaries", self._summaries[0]))
        self._vectors = groups["parts"]["free"].values[0]
        self._found = record_of(groups)["simulation"]

    def sample(self) -> Sample:
        drawn = jax.tree.map(lambda a: a[None], self.prior.drawn(self._vectors))
        state = {"scores": self._scores, "summaries": np.concatenate(self._summaries)}
        state |= {"prior_quantiles": self.prior.quantiles}
        counts, centres, roots = map(np.array, zip(*self._rounds, strict=True))
        state |= {"round_simulations": counts, "round_centre": centres, "round_root": roots}
        record = {"thinning": 1, "field_thinning": 1, "iterations": self._done}
        groups = drawn | {"sample_stats": {}, "latent": {}}
        return Sample(groups, self._dims, np.arange(0), state, record | {"simulation": self._found})

    def progress(self) -> tuple[str, str, float]:
        done, wanted = self._done, max(self._planned, len(self._scores))
        stage = "learning" if done == len(self._scores) else "simulating"
        return stage, f"round {len(self._rounds)}, {done}/{wanted} records", max(done, 1) / wanted

    @property
    def _done(self) -> int:
        return sum(map(len, self._summaries))

    def _size_of(self, number: int) -> int:
        """Past the plan, each round adds a half. The broad features need fewer."""
        if number and self._broadly:
            return round(self._planned * SHARES[1])
        if number < len(SHARES):
            return round(self._planned * SHARES[number])
        return len(self._scores) // 2

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *purpose])

    def _scores_of(self, number: int) -> np.ndarray:
        count, centre, root = self._rounds[number]
        return centre + self._rng(0, number).standard_normal((count, len(centre))) @ root.T

    def _simulate(self, executor: Executor) -> Iterator[None]:
        """The rest of the round, with a pause after each job."""
        first = self._done
        processes = self.prior.processes(self.prior.vectors(self._scores[first:]))
        seeds = self._rng(1).integers(2**63, size=len(self._scores), dtype=np.uint64)[first:]
        size, jobs = records.job_size(self.design), []
        try:
            for start in range(0, len(seeds), size):
                own = jax.tree.map(lambda a, k=start: a[k : k + size], (processes, seeds))
                jobs.append(executor.submit(records.simulate, self.design, *own))
            for job in jobs:
                self._summaries.append(job.result())
                yield
        finally:
            for job in jobs:
                job.cancel()

    def _learn(self, pool: Executor) -> bool:
        """Whether the run is over. If not, there is one more round."""
        number, since = len(self._rounds), self._found.get("broad_since")
        scores, found = self._learn_within(self._rounds[-1], pool)
        clear = found["distance"] > _CLEAR_MISFIT or number >= len(SHARES)
        if since is None and found["misfit"] and clear:
            self._found["broad_since"] = since = number
            scores, found = self._learn_within(self._rounds[0], pool)
        found["settled"] &= number >= max(len(SHARES), (since or 0) + _BROAD_ROUNDS)
        self._found = found | {"rounds": number, "simulations": self._done, "broad_since": since}
        if _enough(self._found):
            return True
        self._rounds.append(round_about(scores, self._size_of(number)))
        self._scores = np.vstack([self._scores, self._scores_of(number)])
        return False

    @property
    def _broadly(self) -> bool:
        """Whether the record has proved unlike the simulations."""
        return self._found.get("broad_since") is not None

    def _used(self, summaries: np.ndarray) -> np.ndarray:
        return summaries[..., -self._broad :] if self._broadly else summaries[..., : -self._broad]

    def _learn_within(self, within: Round, pool: Executor) -> tuple[np.ndarray, dict[str, Any]]:
        """The posterior's scores, and the results of the checks."""
        number, summaries = len(self._rounds), np.vstack(self._summaries)
        finite = np.isfinite(summaries).all(1)
        if finite.mean() < 0.5:
            raise InputError(
                f"{1 - finite.mean():.0%} of the simulated records overflow or are not numbers. "
                "Give priors that keep to values that the model can take."
            )
        usable = finite & within.holds(self._scores)
        aside = np.arange(len(usable)) % _HELD_OUT == 0
        taught, held = usable & ~aside, usable & aside
        seed, inputs = (self.settings.seed, 2, number), self._used(summaries)
        blurred = with_error(inputs, self._rng(4)) if self._broadly else inputs
        given = self._scores[taught], blurred[taught], seed, pool
        self.learnt = Learnt(self._rounds[:], within, *given)
        count = self.settings.draws or _DRAWS
        scores = self.posterior(self._record, max(count, _DRAWS), self._rng(3, number))
        own = self._used(self._record[None])
        estimate, estimates = (self.learnt(x).mean for x in (own, inputs[usable]))
        self._vectors = self.prior.vectors(scores[:count])
        before, after = self._before, self.prior.drawn(self.prior.vectors(scores))
        labels, fine = self.prior.labels, slice(-self._broad)
        found = checks.coverage(self.learnt(blurred[held]), self._scores[held], estimate, labels)
        rows = estimates, summaries[usable, fine], estimate, self._record[fine]
        found |= checks.misfit(*rows, known=self._broadly)
        found["at_prior"] = checks.left_at_prior(before["posterior"], after["posterior"])
        if "reach" in before["parts"]:
            found["reach"] = checks.bounds(before["parts"]["reach"], after["parts"]["reach"])
        return scores, found | {"settled": within.share_at_edge(scores) < _MOST_AT_EDGE}

    def posterior(self, summaries: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        own, near = self._used(summaries), None
        if self._broadly:
            near = self._scores[closest(self._used(np.vstack(self._summaries)), own)]
        return self.learnt.posterior(own, self.prior.log_density, count, rng, near)

    def _steps(self, pool: Executor) -> Iterator[None]:
        while True:
            yield
            yield from self._simulate(self._executor or pool)
            if self._learn(pool):
                return

    def run(self, deadline: float, after_round: Callable[[], None], interrupt: Event) -> str:
        with (
            ThreadPoolExecutor(cores()) as pool,
            threadpool_limits(1),
            closing(self._steps(pool)) as steps,  # type: ignore[type-var]
        ):
            for _ in steps:
                if interrupt.is_set() or time.monotonic() > deadline:
                    return "interrupted" if interrupt.is_set() else "time"
                after_round()
        return "converged"
