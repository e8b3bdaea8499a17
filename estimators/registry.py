"""Estimators by name. A spec is `name` or `name:key=value,key=value`, in any letter case."""

import inspect
import math
from typing import get_args

from estimators.base import Estimator, EstimatorError, Sampling
from estimators.methods.aghasi import Aghasi
from estimators.methods.cosine import Cosine
from estimators.methods.dft import Dft, HalfDft
from estimators.methods.four_sample import FourSample
from estimators.methods.guo import Guo, GuoSim1, GuoSim2, GuoSim3
from estimators.methods.ibrahim import Ibrahim
from estimators.methods.kang import Kang
from estimators.methods.les import Les
from estimators.methods.lu import Lu
from estimators.methods.m_class import MClass
from estimators.methods.mimic import MimicDft, MimicHalfDft
from estimators.methods.p_class import PClass
from estimators.methods.robust import Robust
from estimators.methods.robust_p import RobustP
from estimators.methods.sardari import Sardari

_METHODS: tuple[type[Estimator], ...] = (
    RobustP,
    Robust,
    PClass,
    MClass,
    Aghasi,
    Guo,
    GuoSim1,
    GuoSim2,
    GuoSim3,
    Ibrahim,
    Kang,
    Lu,
    Sardari,
    Dft,
    HalfDft,
    Cosine,
    MimicDft,
    MimicHalfDft,
    Les,
    FourSample,
)
_BY_NAME = {method.name: method for method in _METHODS}
_LARGEST_VALUE = 1e9


def names() -> list[str]:
    """Every estimator's name: ours, the standard's, the papers', and then the baselines."""
    return list(_BY_NAME)


def lookup(name: str) -> type[Estimator]:
    """The estimator class for a name or a spec. A spec's parameters are ignored."""
    name = name.partition(":")[0].strip()
    if name.lower() not in _BY_NAME:
        raise EstimatorError(f"unknown estimator {name!r}: choose from {', '.join(_BY_NAME)}")
    return _BY_NAME[name.lower()]


def parameters(name: str) -> dict[str, float | None]:
    """A method's parameters and their defaults."""
    return {key: declared.default for key, declared in _declared(lookup(name)).items()}


def create(spec: str, sampling: Sampling) -> Estimator:
    """Designs the estimator that `spec` names, for this sampling."""
    method = lookup(spec)
    return method(sampling, **_arguments(method, spec))


def canonical(spec: str) -> str:
    """The one spelling of a spec: lower case, parameters in order, defaults left out.

    Checks the parameters' names and types. Only `create` checks that a value suits a sampling.
    """
    method = lookup(spec)
    given = _arguments(method, spec)
    settings = ",".join(
        f"{key}={str(given[key]).removesuffix('.0')}"
        for key, declared in _declared(method).items()
        if given.get(key, declared.default) != declared.default
    )
    return f"{method.name}:{settings}" if settings else method.name


def _declared(method: type[Estimator]) -> dict[str, inspect.Parameter]:
    signature = inspect.signature(method)
    return {key: p for key, p in signature.parameters.items() if p.kind is p.KEYWORD_ONLY}


def _arguments(method: type[Estimator], spec: str) -> dict[str, float]:
    declared = _declared(method)
    _, colon, settings = spec.lower().partition(":")
    arguments: dict[str, float] = {}
    for setting in settings.split(",") if colon else ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not declared:
            raise EstimatorError(f"{method.name} has no parameters: leave out {':' + settings!r}")
        if not equals:
            raise EstimatorError(
                f"cannot read {setting!r} in {spec!r}: write {method.name}:key=value, "
                f"with keys from {', '.join(declared)}"
            )
        if key not in declared:
            raise EstimatorError(
                f"{method.name} has no parameter {key!r}: choose from {', '.join(declared)}"
            )
        if key in arguments:
            raise EstimatorError(f"{key} is set twice in {spec!r}: keep one")
        arguments[key] = _number(f"{method.name}'s {key}", text, declared[key])
    return arguments


def _number(what: str, text: str, declared: inspect.Parameter) -> float:
    whole = int in (declared.annotation, *get_args(declared.annotation))
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < _LARGEST_VALUE or (whole and not value.is_integer()):
        kind = "whole number" if whole else "number"
        raise EstimatorError(f"{what} must be a {kind} below {_LARGEST_VALUE:g}, not {text!r}")
    return int(value) if whole else value
