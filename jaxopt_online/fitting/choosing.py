"""From names to a loss and a solver. Where no solver is named or implied, `solving.defaults` picks it."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxopt_online import dc, distributed, finite_sum, frank_wolfe, losses, online
from jaxopt_online.catalog import (
    DISTRIBUTED_SOLVERS,
    FINITE_SUM_SOLVERS,
    LOSSES,
    ONLINE_SOLVERS,
    SOLVERS,
)
from jaxopt_online.core import platforms
from jaxopt_online.core.protocol import Solver
from jaxopt_online.fitting.settings import Settings
from jaxopt_online.problems import LinearProblem
from jaxopt_online.solving.defaults import default_online_solver, default_solver

_FEW_FEATURES = 2**12
"""Up to this many, summing a whole gradient across devices costs little more than summing margins."""

_SOLVER_CLASSES = {
    name: getattr(family, class_name)
    for family in (finite_sum, online, distributed, frank_wolfe, dc)
    for name, class_name in SOLVERS.items()
    if hasattr(family, class_name)
}


def build_loss(name: str, **options: Any) -> losses.Loss:
    """With those of `options` that it has a field for, such as `n_classes` or `delta`."""
    cls = getattr(losses, LOSSES[name].class_name)
    return cls(**{field.name: options[field.name] for field in dataclasses.fields(cls) if field.name in options})


def name_and_options(loss: losses.Loss) -> tuple[str, dict[str, float] | None]:
    """What `build_loss` would make it from."""
    for name, entry in LOSSES.items():
        if type(loss) is getattr(losses, entry.class_name):
            return name, {entry.option: float(getattr(loss, entry.option))} if entry.option else None
    raise ValueError(f"loss must be one that a model file can name, not {type(loss).__name__}")


def choose_layout(settings: Settings, problem: LinearProblem) -> str:
    """How `shard` is to split the problem."""
    if settings.structure.groups is not None or settings.structure.bounds is not None:
        return "rows"  # Every penalty takes that.
    if settings.solver in DISTRIBUTED_SOLVERS or not problem.loss.is_smooth:
        return "blocks"
    return "rows" if problem.X.shape[1] <= _FEW_FEATURES else "columns"


def choose_solver(settings: Settings, problem: Any, shape: tuple[int, int]) -> Solver[Any] | None:
    """For data in memory, whose `shape` is that before any padding. None leaves the choice to `solve`."""
    name, is_on_one_device = settings.solver, isinstance(problem, LinearProblem)
    if isinstance(name, Solver):
        return name
    if problem.has_nonconvex_penalty:
        if name in ONLINE_SOLVERS:
            raise ValueError(f"the penalty {settings.penalty} is not convex, so the solver {name} cannot take it")
        if name not in FINITE_SUM_SOLVERS:
            return None if name is None else dc.DCA()
        of_subproblems = dataclasses.replace(settings, offered=tuple(FINITE_SUM_SOLVERS))
        inner: Any = _named_solver(name, of_subproblems, dc.like_subproblems(problem))
        return dc.DCA(inner)
    if (method := _dso_method(settings, problem)) is not None:
        return _named_solver("dso", settings, problem, method=method)
    if name is not None:
        return _named_solver(name, settings, problem)
    if settings.step_size is not None:
        is_lazy = is_on_one_device and settings.l1_radius is None
        if is_lazy:
            return _named_solver("lazy-prox", settings, problem)
        stepped = default_solver(problem, is_wanted=lambda solver: hasattr(solver, "step_size"))
        options = {"method": stepped.method} if isinstance(stepped, distributed.DSO) else {}
        return _named_solver(solver_name(stepped), settings, problem, **options)
    if settings.l1_radius is not None:
        pairwise = frank_wolfe.PairwiseFrankWolfe()
        return None if problem.loss.margin_shape or pairwise.unmet_need(problem) else pairwise  # Fast with one margin.
    is_online = settings.may_be_online and is_on_one_device and _asks_for_few_passes(settings, problem, shape)
    return default_online_solver(problem) if is_online else None


def choose_stream_solver(solver: Any, step_size: float | str | None = None, stored: Any = None) -> Any:
    """From a solver or its name, if there is one. `stored` is that of an earlier model, whose settings then stay."""
    if isinstance(solver, str):
        solver = stored if type(stored) is _SOLVER_CLASSES[solver] else _SOLVER_CLASSES[solver]()
    solver = stored if solver is None else solver
    if step_size is not None:
        return (solver or online.LazyProx()).replace(step_size=_online_step_size(step_size))
    return online.NormalisedFTRL() if solver is None else solver


@contextmanager
def on_stream_device(solver: online.OnlineSolver, *, is_named: bool) -> Iterator[None]:
    """Rows that are taken one at a time stay on the CPU that read them. Minibatches would give another model."""
    was_on_accelerator = platforms.is_on_accelerator()
    with platforms.on_cpu(solver.is_serial()):
        if is_named and was_on_accelerator and not platforms.is_on_accelerator():
            platforms.warn_of_serial_solver(type(solver).__name__, "So this stream is learnt on the CPU")
        yield


def default_of_stored_stream(made_by: str | None) -> online.OnlineSolver | None:
    """FTRL, if its defaults made the state that is so described. A stream that began with that default keeps it."""
    is_former_default = made_by is not None and made_by.startswith("FTRL on") and "default steps" in made_by
    return online.FTRL() if is_former_default else None


def solver_name(solver: Solver[Any]) -> str:
    return next(name for name, cls in _SOLVER_CLASSES.items() if cls is type(solver))


def _named_solver(name: str, settings: Settings, problem: Any, **options: Any) -> Solver[Any]:
    solver, step_size = _SOLVER_CLASSES[name](**options), settings.step_size
    if settings.offered and (need := solver.unmet_need(problem)):
        fitting = [other for other in settings.offered if _SOLVER_CLASSES[other]().unmet_need(problem) is None]
        raise ValueError(f"--solver {name} needs {need}; these fit: {', '.join(fitting)}")
    if name in ONLINE_SOLVERS:
        return type(solver)(step_size=_online_step_size(step_size), shuffle=True)
    if step_size is None:
        return solver
    if "step_size" not in (field.name for field in dataclasses.fields(solver)):
        raise ValueError(f"--solver {name} finds its own steps; leave out --step-size")
    if step_size == "adagrad":
        raise ValueError(f"--step-size adagrad is for the online solvers; give {name} a number, or nothing")
    return solver.replace(step_size=step_size)


def _online_step_size(step_size: float | str | None) -> Any:
    return online.AdaGrad() if step_size == "adagrad" else step_size


def _dso_method(settings: Settings, problem: Any) -> str | None:
    """The one asked for; or the variance-reduced one, where DSO is named and no other fits."""
    if settings.dso_method is not None or distributed.DSO(method="variance-reduced").unmet_need(problem):
        return settings.dso_method
    is_only_one = settings.solver == "dso" and distributed.DSO().unmet_need(problem) is not None
    return "variance-reduced" if is_only_one else None


def _asks_for_few_passes(settings: Settings, problem: LinearProblem, shape: tuple[int, int]) -> bool:
    """A few passes give a useful model only online."""
    if settings.tol is not None:
        return settings.tol == 0
    # With a weight for every row and no penalty, the optimum, if there is one, has learnt the rows by heart.
    can_memorise = (
        not (settings.l1 or settings.l2 or settings.is_tol_relative)
        and shape[1] * math.prod(problem.loss.margin_shape) >= shape[0]
    )
    return settings.max_steps is not None or can_memorise
