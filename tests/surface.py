"""The public interface as data: signatures, the members of results, commands and flags."""

import dataclasses
import inspect

import click

import htsm
from htsm.cli import group

_DISTRIBUTION = "sample log_prob cdf icdf log_sf"
_MIXTURE = f"{_DISTRIBUTION} radial chi chibar eta"
_KERNEL = "init sample postprocess_fn sample_field model get_diagnostics_str"
MEMBERS = {
    "GeneralizedPareto": f"{_DISTRIBUTION} inverse_log_sf mean variance",
    "Matern": "__call__ matrix",
    **dict.fromkeys(
        ["HuserWadsworth", "HuserOpitzThibaud", "StudentTMixture", "GaussianScaleMixture"], _MIXTURE
    ),
    **dict.fromkeys(["AdaptiveRandomWalk", "PaperGibbs"], _KERNEL),
}


def _signature(function):
    """For each parameter: its name, its kind, and its default if it has one."""
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in parameters
    ]


def _members(label, owner, names):
    found = {name: inspect.getattr_static(owner, name) for name in names}
    return {
        f"{label}.{k}": _signature(x) if inspect.isfunction(x) else [] for k, x in found.items()
    }


def names(fit):
    """Each public name, with its parameters. `fit` supplies one of each kind of result."""
    found = {}
    for module in (htsm, htsm.answers):
        for name in set(module.__all__) - {"answers"}:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found |= {f"{label} is a {base.__name__}": [] for base in value.__mro__}
            else:
                found[label] = _signature(value)
                found |= _members(label, value, MEMBERS.get(name, "").split())
    margins = fit.peaks.margins
    results = {
        "Fit": fit,
        "Network": fit.network,
        "Exploration": htsm.explore(fit.network, quantile=0.8),
    }
    for label, result in results.items():
        found |= _members(label, result, [name for name in dir(result) if name[0] != "_"])
    peaks = {field.name for field in dataclasses.fields(fit.peaks)} - {"exceedances", "sites"}
    found |= _members("Peaks", fit.peaks, peaks)
    documented = "estimate draws threshold_at covariates_at coefficients method notes resolution"
    found |= _members("Margins", margins, [*documented.split(), "quantile"])
    found["Margins.estimate()"] = [[k, "POSITIONAL_OR_KEYWORD"] for k in margins.estimate()._fields]
    found |= {f"Fit.record[{key!r}]": [] for key in fit.record}
    for part in ("settings", "model"):
        found |= {f"Fit.record[{part!r}][{key!r}]": [] for key in fit.record[part]}
    return dict(sorted(found.items()))


def flags(command=group, path="htsm"):
    """Each command, argument and flag, with what it takes."""
    found = {path: {}}
    for position, option in enumerate(command.params):
        about = option.to_info_dict()
        facts = {key: about.get(key) for key in ("required", "nargs", "multiple", "is_flag")}
        facts |= {"type": about["type"]["param_type"], "default": repr(about["default"])}
        if isinstance(option, click.Argument):
            before = sum(isinstance(other, click.Argument) for other in command.params[:position])
            found[f"{path} argument {before}"] = facts
        else:
            found |= {f"{path} {flag}": facts for flag in option.opts + option.secondary_opts}
        for choice in about["type"].get("choices", ()):
            found[f"{path} {option.opts[-1]} {choice}"] = {}
    for name, other in getattr(command, "commands", {}).items():
        found |= flags(other, f"{path} {name}")
    return found
