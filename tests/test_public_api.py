"""What programs may rely on. `public_api.txt` records it, and all that is recorded must go on holding.

To record what is new: `python -m tests.test_public_api`. It adds and widens lines, and never drops or narrows one.
"""

import argparse
import ast
import dataclasses
import enum
import functools
import inspect
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_online as jo
from docs.reference import public_names
from jaxopt_online import io
from jaxopt_online.cli.arguments import build_parser

RECORD = Path(__file__).with_name("public_api.txt")
ESTIMATOR_METHODS = (
    "fit partial_fit predict predict_proba predict_log_proba decision_function score get_params set_params "
    "coef_names_ summary to_model save load transform fit_transform gibbs score_samples machine_"
)
DOCUMENTED = {
    "Solver": "init step params margins assess unmet_need record replace default_max_steps",
    "Problem": "objective assess initial_params replace",
    "LinearProblem": "margins evaluate descend",
    "FiniteSumProblem": "evaluate descend",
    "CompositeProblem": "evaluate descend",
    "ShardedProblem": "parts",
    "GradientEstimator": "init gradient value hessian_diagonal smoothness",
    "LowRank": "at dense svd",
    "Model": "predict predict_proba decision_function layout params",
    "Status": "advice",
    "losses.Loss": "value conjugate for_labels curvature has_bounded_curvature dual_step best_constant is_smooth",
    "penalties.Penalty": "value prox on constrains coupling replace",
    "sets.ConvexSet": "contains project oracle",
    "sets.Product": "oracle",
    **{f"estimators.{name}": ESTIMATOR_METHODS for name in jo.estimators.__all__},
}
"""The members that the docs show, which hold for each public subclass too."""


def is_plain(value):
    if type(value) in (tuple, list):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def arguments(function):
    """Without annotations. A default that is not plain shows as `...`."""
    parameters = [
        each.replace(
            annotation=each.empty, default=each.default if each.default is each.empty or is_plain(each.default) else ...
        )
        for name, each in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=...")


def fields(names):
    return f"fields({', '.join(names)})"


def describe_class(name, kind):
    if issubclass(kind, enum.Enum):
        yield name, "enum"
        yield from ((f"{name}.{each.name}", f"member({each.value!r})") for each in kind)
    elif issubclass(kind, Warning):
        yield name, "warning"
    else:
        yield name, ("tuple" if issubclass(kind, tuple) else "class") + arguments(kind)
    if dataclasses.is_dataclass(kind) and dataclasses.fields(kind):
        given = inspect.signature(kind).parameters
        yield f"{name}.*", fields(each for each in given if each in kind.__dataclass_fields__)

    bases = [base for base in DOCUMENTED if issubclass(kind, functools.reduce(getattr, base.split("."), jo))]
    for member in (each for base in bases for each in DOCUMENTED[base].split() if hasattr(kind, each)):
        if not callable(value := getattr(kind, member)):
            yield f"{name}.{member}", "attribute"
        elif value.__module__.startswith("sklearn"):  # Its arguments are scikit-learn's to change.
            yield f"{name}.{member}", "method"
        else:
            yield f"{name}.{member}", "method" + arguments(value)


def describe_names():
    yield from ((name, "module") for name in jo.__all__ if inspect.ismodule(getattr(jo, name)))
    # `io` is not in `jo.__all__`, but programs import from it.
    for name, value in [*public_names(), *((f"io.{name}", value) for name, value in public_names(io))]:
        if inspect.isclass(value):
            yield from describe_class(name, value)
        else:
            yield name, "function" + arguments(value)


def describe_results():
    """Their classes have no public names, so they are found as a program finds them. Nothing is compiled."""
    X, y = np.eye(2, dtype=np.float32), np.array([-1, 1])
    problem = jo.LinearProblem(X, y, jo.losses.Logistic(), jo.penalties.L1(0.1))
    in_a_ball = problem.replace(penalty=jo.sets.L1Ball(1.0))

    def second_of(method, problem):
        return jax.eval_shape(lambda problem: method(problem, method.__self__.init(problem))[1], problem)

    for solver in (jo.LazyProx(), jo.ProxNewton(), jo.DASVRDA(), jo.FrankWolfe()):
        info = second_of(solver.step, in_a_ball if isinstance(solver, jo.FrankWolfe) else problem)
        yield f"{type(solver).__name__}.step()[1].*", fields(info._fields)
    yield "LazyProx.record()[1].*", fields(second_of(jo.LazyProx().record, problem)._fields)
    yield "Problem.assess().*", fields(jax.eval_shape(lambda it: it.assess(it.initial_params()), problem)._fields)
    yield "Result.trace.*", fields(jax.eval_shape(lambda it: jo.solve(it, jo.Subgradient()), problem).trace._fields)


def describe_command(name, parser):
    yield name, "command"
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                yield from describe_command(f"{name} {command}", inner)
            continue
        traits = {
            "nargs": action.nargs,
            "default": None if action.default is argparse.SUPPRESS else action.default,
            "choices": action.choices and sorted(action.choices),
            "required": (action.required if action.option_strings else action.nargs not in ("?", "*")) or None,
        }
        text = ", ".join(f"{trait}={value!r}" for trait, value in traits.items() if value is not None)
        for flag in action.option_strings or [f"#{positionals.index(action) + 1}"]:
            yield f"{name} {flag}", f"option({text})"


def parse(description):
    kind, bracket, rest = description.partition("(")
    return kind, bracket + rest


def parameters(text):
    """The names by position, how many go by position alone, the stars, and the defaults (None where required)."""
    found = ast.parse(f"def _{text}: pass").body[0].args
    ordered = [each.arg for each in found.posonlyargs + found.args]
    names = ordered + [each.arg for each in found.kwonlyargs]
    defaults = [None] * (len(ordered) - len(found.defaults)) + found.defaults + found.kw_defaults
    starred = {star for star, is_there in (("*", found.vararg), ("**", found.kwarg)) if is_there}
    by_name = {name: each and ast.unparse(each) for name, each in zip(names, defaults, strict=True)}
    return ordered, len(found.posonlyargs), starred, by_name


def takes_the_same_calls(old, new):
    old_order, old_unnamed, old_starred, old_defaults = parameters(old)
    order, unnamed, starred, defaults = parameters(new)
    return (
        order[: len(old_order)] == old_order
        and (order == old_order or "*" not in old_starred)
        and unnamed <= old_unnamed
        and old_starred <= starred
        and old_defaults.keys() <= defaults.keys()
        and all(default in (None, defaults[name]) for name, default in old_defaults.items())
        and all(default is not None for name, default in defaults.items() if name not in old_defaults)
    )


def takes_the_same_words(old, new):
    was, now = (
        {each.arg: ast.literal_eval(each.value) for each in ast.parse(f"_{text}").body[0].value.keywords}
        for text in (old, new)
    )
    return (
        all(was.get(trait) == now.get(trait) for trait in ("nargs", "default"))
        and was.get("required", False) >= now.get("required", False)
        and ("choices" not in now or ("choices" in was and set(was["choices"]) <= set(now["choices"])))
    )


def still_holds(recorded, present):
    (kind, old), (new_kind, new) = parse(recorded), parse(present)
    if kind != new_kind:
        return False
    if old in (new, ""):
        return True
    if kind == "fields":
        return set(parameters(old)[0]) <= set(parameters(new)[0])
    if kind == "option":
        return takes_the_same_words(old, new)
    # A longer tuple would no longer unpack.
    return kind in ("function", "method", "class") and bool(new) and takes_the_same_calls(old, new)


def breaks(recorded, present):
    found = [
        f"{name}: was {old}, is {present.get(name, 'gone')}"
        for name, old in recorded.items()
        if not still_holds(old, present.get(name, "gone"))
    ]
    required = [name for name in present.keys() - recorded.keys() if "required=True" in present[name]]
    return found + [f"{name}: is new, and required" for name in required if name.rpartition(" ")[0] in recorded]


@functools.cache
def present_api():
    return dict([*describe_names(), *describe_results(), *describe_command("$ jaxopt-online", build_parser())])


def recorded_api():
    return dict(line.split(": ", 1) for line in RECORD.read_text("utf-8").splitlines())


def test_all_that_is_recorded_still_holds():
    found = breaks(recorded_api(), present_api())
    assert not found, "\n".join(found)


def test_each_public_name_and_flag_is_recorded():
    new = sorted(present_api().keys() - recorded_api().keys())
    assert not new, f"to promise {new} for good, run: python -m tests.test_public_api"


@pytest.mark.parametrize(
    ("old", "new", "holds"),
    [
        ("function(a, b=1)", "function(a, b=1, c=2, *, d=3, **more)", True),
        ("function(a, *, b=1)", "function(a=0, b=1)", True),
        ("function(a, b=1)", "gone", False),
        ("function(a, b=1)", "class(a, b=1)", False),
        ("function(a, b=1)", "function(x, b=1)", False),
        ("function(a, b=1)", "function(a, b=2)", False),
        ("function(a, b=...)", "function(a, b)", False),
        ("function(a, b=1)", "function(a, c=2, b=1)", False),
        ("function(a, b=1)", "function(a, *, b=1)", False),
        ("function(a, b=1)", "function(a, /, b=1)", False),
        ("function(a, b=1)", "function(a, b=1, *, c)", False),
        ("function(a, *, b=1)", "function(a)", False),
        ("function(a, *rest)", "function(a, b=1, *rest)", False),
        ("function(a, **more)", "function(a)", False),
        ("method", "method(X, y)", True),
        ("method(X, y)", "method", False),
        ("tuple(a, b)", "tuple(a, b, c=0)", False),
        ("fields(a, b)", "fields(a, c, b)", True),
        ("fields(a, b)", "fields(a, c)", False),
        ("member(0)", "member(1)", False),
        ("option(choices=['a'], required=True)", "option(choices=['a', 'b'])", True),
        ("option(choices=['a', 'b'])", "option(choices=['a', 'c'])", False),
        ("option()", "option(choices=['a'])", False),
        ("option()", "option(required=True)", False),
        ("option(default=5)", "option(default=3)", False),
        ("option(nargs='+')", "option()", False),
    ],
)
def test_an_addition_holds_and_any_other_change_breaks(old, new, holds):
    assert (not breaks({"name": old}, {"name": new})) == holds


def test_a_new_flag_may_be_required_by_a_new_command_alone():
    old = {"$ fit": "command"}
    assert breaks(old, old | {"$ fit --out": "option(required=True)"})
    assert not breaks(old, old | {"$ fit --out": "option()", "$ new": "command", "$ new #1": "option(required=True)"})


if __name__ == "__main__":
    if broken := breaks(recorded_api(), present_api()):
        raise SystemExit("\n".join(broken))
    RECORD.write_text("".join(f"{name}: {text}\n" for name, text in sorted(present_api().items())), "utf-8")
