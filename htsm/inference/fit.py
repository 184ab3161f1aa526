"""The short way from data to a converged posterior."""

import dataclasses
import inspect
import os
import pkgutil
import time
from collections.abc import Callable, Container, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from htsm import interrupts
from htsm.console import Bar
from htsm.data.network import Network
from htsm.errors import FitWarning, InputError, NotSavedWarning, warn
from htsm.files import check_writable, reserved
from htsm.inference import checkpoint
from htsm.inference.cache import keep_compiled_code
from htsm.inference.choice import check_can_be_fitted, choose_model
from htsm.inference.engine import Engine, Where
from htsm.inference.settings import DEFAULT_KERNEL, KERNELS, MIN_ESS, SIMULATION, Settings, Unchosen
from htsm.margins.censoring.assumptions import assumption_warnings
from htsm.margins.censoring.censor import censor
from htsm.margins.censoring.peaks import Peaks
from htsm.model.builtin import BuiltinModel
from htsm.model.parts import refuse_extensions
from htsm.results.fit import Fit
from htsm.results.simulation_verdict import ONLY_KERNEL
from htsm.results.storage import fit_file
from htsm.results.storage.datasets import peaks_from_datasets
from htsm.results.storage.description import check_same_model, describe, entries
from htsm.results.storage.format import SETTINGS

# The keywords of `fit` that belong to `censor`, and to the built-in models.
_CENSORING = inspect.signature(censor).parameters.keys() - {"network", "seed"}
_MODEL_OPTIONS = inspect.signature(BuiltinModel).parameters.keys() - _CENSORING


def _given(arguments: dict[str, Any], names: Container[str]) -> dict[str, Any]:
    def unset(value: Any) -> bool:
        return value is None or value is False or (isinstance(value, tuple | list) and not value)

    return {
        name: arguments[name] for name in arguments if name in names and not unset(arguments[name])
    }


def _saved_run(output: Any, resume: bool) -> fit_file.Groups | None:
    if output is None:
        if resume:
            raise InputError("There is nothing to resume without `output`. Give the fit's path.")
        return None
    unfinished = checkpoint.beside(output)
    if unfinished.exists() and not resume:
        raise InputError(
            f"{unfinished} holds an unfinished run. Go on with it (--resume, or resume=True), "
            "delete it, or choose another output."
        )
    existing = [path for path in (unfinished, output) if resume and path.exists()]
    return fit_file.read(existing[0]) if existing else None


def fit(
    data: Network | Peaks,
    model: Callable[..., Any] | str | os.PathLike[str] = "hw",
    *,
    quantile: float | None = None,
    threshold: Any = None,
    prob_below: Any = None,
    margins: str | None = None,
    margin_law: str | None = None,
    scale_covariates: Iterable[str] = (),
    threshold_covariates: Iterable[str] = (),
    rounding: str | float | None = None,
    neighbours: int | None = None,
    smoothness: float | None = None,
    priors: str | None = None,
    scale_link: str | None = None,
    anisotropy: bool = False,
    field_nugget: bool = False,
    no_nugget: bool = False,
    estimate_prob_below: bool = False,
    reach: bool = False,
    persistence: bool = False,
    delta_covariates: Iterable[str] = (),
    kernel: str = DEFAULT_KERNEL,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    min_ess: float = MIN_ESS,
    max_minutes: float | None = None,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Sample a model's posterior until it has converged, or until a time limit.

    An interrupt (Ctrl-C, or Jupyter's stop button) returns the draws so far. So does SIGTERM,
    except that with `output` it ends the program once they are saved.

    Args:
        data: a network from `htsm.read`, or peaks from `htsm.censor`.
        model: "hw" (Huser-Wadsworth), "hot" (Huser-Opitz-Thibaud), "t" (Student t), a NumPyro
            function of the peaks that calls `htsm.observe`, or a file that defines `model`.
        quantile, threshold, prob_below, margins, rounding, neighbours: as in `htsm.censor`.
        margin_law, scale_covariates, threshold_covariates: likewise.
        smoothness: fix the Matérn `nu`; it is estimated by default.
        priors: "scaled", the default, is free of the data's units; "paper" is literal.
        scale_link: under joint margins, "log" (the default) or "linear", the paper's trend
            surface, for how the scale follows its covariates.
        anisotropy: let the range differ by direction.
        field_nugget: give the Gaussian field a nugget, for close stations that disagree.
        no_nugget: leave out the nugget `tau2`, which is slow to sample where the data only bound
            it from above.
        estimate_prob_below: make the probability of staying below the threshold a parameter.
        reach: make the scale R local, and estimate how far it reaches.
        persistence: estimate the dependence between successive replicates, by their dates.
        delta_covariates: station columns, such as "lon", that logit delta follows.
        kernel: "rw" (`AdaptiveRandomWalk`), "walk" (the same without gradients), "paper" or
            "nuts", which all sample the exact posterior; or "simulation", which learns an
            approximate one from simulated records, far sooner. It alone can fit the last three
            options, and is then the default.
        chains: by default one for each core, from 2 to 8.
        warmup: iterations that tune the sampler; the default depends on the kernel.
        draws: a fixed number for each chain, instead of running until converged. For the
            simulation kernel, the number to keep, by default 4,000.
        min_ess: the bulk ESS that every parameter needs, besides an R-hat of at most 1.01.
        max_minutes: the time limit: by default 60, or one for each 1,000 cells (sites times
            replicates) if that is more; none with `draws`.
        seed: the same seed gives the same draws on the same machine.
        output: save the fit here, and checkpoints beside it as the run goes. Meanwhile no other
            fit can take that path.
        resume: go on from the checkpoint or the fit at `output`, if there is one.
        progress: show a progress bar.
        devices: split the replicates over these, such as `jax.devices()`. After
            `jax.distributed.initialize`, every process makes the same call, and the first saves.
        executor: for the simulation kernel, any `concurrent.futures` executor to simulate on,
            such as Dask's. By default there is a thread for each core.
    """
    given = dict(locals())
    with ExitStack() as held:
        if output is not None:
            given["output"] = path = check_writable(output)
            check_writable(checkpoint.beside(path))
            if devices is None or jax.process_index() == 0:
                held.enter_context(reserved(path))
        result = _run(given, held)
    for sentence in [*result.warnings, *([] if result.converged else [result.verdict])]:
        warn(sentence, FitWarning)
    return result


def _settings(
    given: dict[str, Any], saved: fit_file.Groups | None, extended: list[str]
) -> Settings:
    kernel, chains, warmup, seed = (given[name] for name in ("kernel", "chains", "warmup", "seed"))
    if extended and isinstance(kernel, Unchosen):
        kernel = SIMULATION
    if saved is not None:
        earlier = fit_file.record_of(saved)["settings"]
        chains = chains or earlier["chains"]
        warmup = earlier["warmup"] if warmup is None else warmup
        checkpoint.check_same_settings(
            earlier, kernel=kernel, chains=chains, warmup=warmup, seed=seed
        )
    settings = Settings.checked(
        kernel, chains, warmup, seed, given["draws"], given["min_ess"], given["max_minutes"]
    )
    if kernel != SIMULATION:
        refuse_extensions(extended)
    chains = settings.chains * (kernel != SIMULATION)
    check_can_be_fitted(given["data"], given["neighbours"], chains)
    return settings


def _run(given: dict[str, Any], held: ExitStack) -> Fit:
    """`given` are the arguments of `fit`, and `held` lasts until the result is saved."""
    began, data, output, devices = (
        time.monotonic(),
        given["data"],
        given["output"],
        given["devices"],
    )
    saved = _saved_run(output, given["resume"])
    censoring, options = (_given(given, names) for names in (_CENSORING, _MODEL_OPTIONS))
    # A model function shows its extensions only once it has data, or by a run that was saved.
    extended: Any = [
        name for name in ("reach", "persistence", "delta_covariates") if name in options
    ]
    resumed = fit_file.record_of(saved).get("extensions") if saved else None
    seed = _settings(given, saved, extended or resumed or []).seed  # bad ones cost no margins

    keep_compiled_code()
    with threadpool_limits(1):  # the margins' matrices are so small that threads only spin
        function, peaks = choose_model(data, given["model"], censoring, options, seed)
    record: dict[str, Any] = describe(function, peaks)
    settings = _settings(given, saved, record["extensions"])
    paths: Any = KERNELS[settings.kernel][:2]
    build, method = (path and pkgutil.resolve_name(path) for path in paths)
    where = Where(devices, given["executor"])
    engine: Engine = build(method, function, len(peaks.kind), settings, where)
    settings = dataclasses.replace(settings, devices=len(devices or ()))
    record |= {"versions": fit_file.library_versions(), "seconds": 0.0}
    if saved is not None:
        checkpoint.check_same_data(saved_peaks := peaks_from_datasets(saved), peaks)
        earlier = fit_file.record_of(saved)
        checkpoint.check_same_settings(earlier["settings"], devices=settings.devices)
        check_same_model(earlier, record, "Resume with that model, or choose another output.")
        peaks, record["seconds"] = saved_peaks, earlier["seconds"]
    record["warnings"] = assumption_warnings(peaks, "persistence" in record["extensions"])
    record["settings"] = entries(settings, SETTINGS) | {"max_minutes": None}

    with Bar(given["progress"] and engine.leads) as bar:
        if settings.kernel != given["kernel"]:
            bar.say(ONLY_KERNEL)
        engine.start(peaks, saved)

        def groups(stopped: str = "unfinished") -> fit_file.Groups:
            seconds = record["seconds"] + time.monotonic() - began
            return fit_file.to_groups(
                peaks, record | {"stopped": stopped, "seconds": seconds}, engine.sample()
            )

        write = output and checkpoint.Writer(checkpoint.beside(output), groups, engine)

        def after_round() -> None:
            bar.show(*engine.progress())
            if advice := engine.advice():
                bar.say(advice)
            if write:
                write()

        interrupt = held.enter_context(interrupts.deferred(then_end=output is not None))
        deadline = began + 60 * settings.minutes_for(peaks.kind.size)
        stopped = engine.run(deadline, after_round, interrupt)

    result = Fit(groups(stopped), function, peaks)
    if output is not None and engine.leads:
        try:
            result.save(output)
            checkpoint.beside(output).unlink(missing_ok=True)
        except InputError as error:
            warn(f"The fit was not saved. {error}", NotSavedWarning)
    return result
