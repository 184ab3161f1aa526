"""What the user docs show, as data: each name with its parameters, and each command's flags."""

import inspect
import pkgutil
import re
from pathlib import Path

import click

import htsm
from htsm.cli import group

API = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
_DISTRIBUTION = "sample log_prob cdf icdf log_sf"
_MIXTURES = "HuserWadsworth", "HuserOpitzThibaud", "StudentTMixture", "GaussianScaleMixture"
# The members that the page names in its text, or that its classes' docstrings list.
MEMBERS = dict.fromkeys(_MIXTURES, f"{_DISTRIBUTION} radial chi chibar eta") | {
    "GeneralizedPareto": _DISTRIBUTION,
    "Correlation": "__call__ matrix",
    "Matern": "__call__ matrix",
    "Margins": "estimate draws threshold_at covariates_at coefficients",
}


def _parameters(function):
    """In order, with `*` before the keywords and `=` after each that has a default."""
    text = []
    for each in inspect.signature(function).parameters.values():
        text += ["*"] * (each.kind is each.KEYWORD_ONLY and "*" not in text)
        text.append(each.name + "=" * (each.default is not each.empty or "VAR" in each.kind.name))
    return " ".join(text)


def _members(owner, names):
    members = {name: inspect.getattr_static(owner, name) for name in names}
    return {
        f"{owner.__name__}.{name}": _parameters(x).partition(" ")[2]
        if inspect.isfunction(x)
        else ""
        for name, x in members.items()
    }


def names():
    found = {}
    for module in (htsm, htsm.answers):
        for name in set(module.__all__) - {"answers"}:
            value = getattr(module, name)
            error = inspect.isclass(value) and issubclass(value, Exception)
            found[f"{module.__name__}.{name}"] = "" if error else _parameters(value)
            found |= _members(value, MEMBERS.get(name, "").split())
    for module, name in re.findall(r"currentmodule:: (\S+)\n.. autoclass:: (\w+)\(\)", API):
        result = pkgutil.resolve_name(f"{module}:{name}")
        public = [member for member in dir(result) if member[0] != "_"] * (name != "Peaks")
        found |= _members(result, MEMBERS[name].split() if name in MEMBERS else public)
        listed = "".join(inspect.getdoc(x) for x in result.__mro__).partition("Attributes:")[2]
        for attributes in re.findall(r"^    ([\w, ]+):", listed, re.MULTILINE):
            found |= {f"{name}.{attribute}": "" for attribute in attributes.split(", ")}
    return dict(sorted(found.items()))


def flags(command=group, path="htsm"):
    """In the form of `_parameters`. Each choice of a flag counts as a flag."""
    arguments = [x for x in command.params if isinstance(x, click.Argument)]
    text = [f"argument{k}" + "=" * (not x.required) for k, x in enumerate(arguments)] + ["*"]
    for option in (x for x in command.params if x not in arguments):
        text += [flag + "=" * (not option.required) for flag in option.opts + option.secondary_opts]
        text += [f"{option.opts[-1]}:{choice}=" for choice in getattr(option.type, "choices", ())]
    found = {path: " ".join(text)}
    for name, other in getattr(command, "commands", {}).items():
        found |= flags(other, f"{path} {name}")
    return found
