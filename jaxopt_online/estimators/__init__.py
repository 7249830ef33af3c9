"""Estimators for scikit-learn, which is imported when one of them is first used."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxopt_online.estimators.boltzmann import RestrictedBoltzmannMachine
    from jaxopt_online.estimators.linear import LinearClassifier, LinearRegressor
    from jaxopt_online.estimators.linear_cv import LinearClassifierCV, LinearRegressorCV

__all__ = [
    "LinearClassifier",
    "LinearClassifierCV",
    "LinearRegressor",
    "LinearRegressorCV",
    "RestrictedBoltzmannMachine",
]

_HOMES = {
    "LinearClassifier": "linear",
    "LinearClassifierCV": "linear_cv",
    "LinearRegressor": "linear",
    "LinearRegressorCV": "linear_cv",
    "RestrictedBoltzmannMachine": "boltzmann",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if importlib.util.find_spec("sklearn") is None:
        raise ImportError(f"{name} needs scikit-learn: pip install scikit-learn")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
