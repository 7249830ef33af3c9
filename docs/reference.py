"""The pages of the reference, which Sphinx fills from the docstrings of the names in each `__all__`."""

import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jaxopt_online as jo

# A page for each package that defines public names, in the order of reading.
TITLES = {
    "solving": "Solving",
    "core": "Results and base classes",
    "problems": "Problems",
    "losses": "Losses",
    "penalties": "Penalties",
    "sets": "Sets",
    "estimators": "Estimators",
    "transforms": "Transformations for optax",
    "finite_sum": "Finite-sum solvers",
    "online": "Online solvers",
    "frank_wolfe": "Frank-Wolfe solvers",
    "step_rules": "Step rules",
    "dc": "DC solvers",
    "boltzmann": "Boltzmann machines",
    "sharding": "Sharding",
    "distributed": "Distributed solvers",
    "io": "Files",
    "streaming": "Streams",
    "sparse": "Forms of the loops",
    "plotting": "Plots",
}


def public_names(package: ModuleType = jo) -> Iterator[tuple[str, Any]]:
    """Each name as it follows that of the package, with its value."""
    for name in package.__all__:
        if inspect.ismodule(value := getattr(package, name)):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def pages() -> dict[str, str]:
    """The reStructuredText of each, by its package."""
    packages: dict[str, dict[str, Any]] = {package: {} for package in TITLES}
    for name, value in public_names():
        packages[name.rpartition(".")[0] or value.__module__.split(".")[1]][name] = value
    return {package: _page(TITLES[package], values) for package, values in packages.items()}


def _page(title: str, values: dict[str, Any]) -> str:
    names = sorted(values, key=str.lower)
    lines = [title, "=" * len(title), "", ".. autosummary::", "   :nosignatures:", ""]
    lines += [f"   ~jaxopt_online.{name}" for name in names]
    for name in names:
        kind = "class" if inspect.isclass(values[name]) else "function"
        lines += ["", f".. auto{kind}:: jaxopt_online.{name}"]
        if kind == "class" and _has_methods_of_its_own(values[name]):
            lines.append("   :members:")
            if name.startswith("estimators."):
                lines.append("   :inherited-members: BaseEstimator")
    return "\n".join(lines) + "\n"


def _has_methods_of_its_own(cls: type) -> bool:
    """Those of a solver, a loss, a penalty or a set are described once, on the base class."""
    bases = (jo.Solver, jo.losses.Loss, jo.penalties.Penalty, jo.sets.ConvexSet)
    return cls in bases or not issubclass(cls, (*bases, tuple, jo.ShardedProblem))
