"""The interface of penalties, what lazy and Frank-Wolfe solvers need beyond it, and masks."""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_online.core import checks
from jaxopt_online.core.pytree import Number, Params, Pytree, static
from jaxopt_online.core.trees import have_same_structure


class Coupling(enum.Enum):
    """Which weights a prox must see together.

    >>> print(jo.penalties.L1(1.0).coupling is jo.penalties.Coupling.NONE)
    True
    """

    NONE = enum.auto()
    GROUPS = enum.auto()
    ALL = enum.auto()


class ScaledConjugate(NamedTuple):
    """A penalty's share of the duality gap, at a point `v`."""

    scale: jax.Array
    """The largest factor, up to one, that brings `v` into the conjugate's domain."""
    conjugate: jax.Array
    """The conjugate at `scale · v`."""
    exists: jax.Array
    """False if some weight is neither penalised nor bounded, so that no factor may do."""


_INTERFACES: dict[str, type] = {}


class Penalty(Pytree, abc.ABC):
    """A convex function `R` with a prox. One of your own needs only `value` and `prox`.

    `prox(u, step)` is the `w` that minimises `½‖w - u‖² + step·R(w)`.

    >>> class Towards(jo.penalties.Penalty):
    ...     centre: float
    ...     def value(self, params):
    ...         return jnp.sum((params - self.centre) ** 2) / 2
    ...     def prox(self, params, step):
    ...         return (params + step * self.centre) / (1 + step)
    >>> print(Towards(1.0).prox(jnp.array([3.0]), step=1.0))
    [2.]
    """

    def __init_subclass__(cls) -> None:
        """One method is enough to get the defaults that go with it."""
        for method, interface in _INTERFACES.items():
            if method in vars(cls) and not issubclass(cls, interface):
                cls.__bases__ = (*(base for base in cls.__bases__ if base is not Penalty), interface)
        super().__init_subclass__()

    @abc.abstractmethod
    def value(self, params: Params) -> jax.Array:
        """`R(params)`; infinite outside a constraint."""

    @abc.abstractmethod
    def prox(self, params: Params, step: Number) -> Params:
        """`argmin_w ½‖w - params‖² + step·R(w)`."""

    def prox_after(self, weights: jax.Array, move: jax.Array, step: Number) -> jax.Array:
        """`prox(weights - move, step)`. Override it to round once, so that a tiny shrinkage is not always lost."""
        return self.prox(weights - move, step)

    def diagonal_prox(self, params: Params, step: Number, scales: Params) -> Params:
        """`argmin_w ½Σ(w - params)²/scales + step·R(w)`, for positive `scales` that are `pooled`."""
        if self.coupling is Coupling.ALL:
            return self.prox(params, step * jax.tree.leaves(scales)[0].mean())
        return self.prox(params, jax.tree.map(lambda scale: step * scale, scales))

    def pooled(self, values: Params) -> Params:
        """A value for each weight, averaged over the weights that `diagonal_prox` can give only one scale."""
        leaves = jax.tree.leaves(values)
        if self.coupled_axes(leaves[0].ndim) is None:
            mean = sum(leaf.sum() for leaf in leaves) / sum(leaf.size for leaf in leaves)
            return jax.tree.map(lambda leaf: jnp.full_like(leaf, mean), values)
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf.mean(self.coupled_axes(leaf.ndim), keepdims=True), leaf.shape), values
        )

    def coupled_axes(self, ndim: int) -> tuple[int, ...] | None:
        """Those of a leaf along which the prox ties weights together. None if it ties the leaves together too."""
        return {Coupling.NONE: (), Coupling.GROUPS: tuple(range(1, ndim))}.get(self.coupling)

    def subgradient(self, params: Params) -> Params:
        """A subgradient, leaving constraints aside."""
        return jax.grad(self.value)(params)

    def project(self, params: Params) -> Params:
        """The nearest point at which `R` is finite."""
        return self.prox(params, 0.0) if self.constrains else params

    def dual(self, point: jax.Array) -> ScaledConjugate | None:
        """None where the conjugate is not known."""
        return None

    def free_weights(self, weights: jax.Array) -> jax.Array | None:
        """Which of them are neither penalised nor bounded. None if that is the same for all."""
        return None

    def with_strength(self, strength: Number) -> "Penalty":
        """This penalty at a point of a path. Strengths that differ by feature keep their ratios to the largest."""
        return self._with_scaled("strength", strength)

    def _with_scaled(self, name: str, strength: Number) -> "Penalty":
        if not hasattr(self, name):
            raise ValueError(f"a path needs a penalty with a strength, such as L1, and {type(self).__name__} has none")
        old = getattr(self, name)
        if jnp.ndim(old):
            strength = strength * jnp.where(old.max() > 0, old / old.max(), 1)
        return self.replace(**{name: strength})

    def check(self, params: Params) -> None:
        """Refuse weights whose shapes do not suit this penalty's own arrays."""

    def __add__(self, other: "Penalty") -> "Penalty":
        if hasattr(other, "__radd__"):
            return NotImplemented
        raise ValueError(
            "only a Box, an LpBall or a GroupLasso can be added to a penalty; for L1 plus L2, use ElasticNet(l1, l2)"
        )

    def on(self, mask: Any) -> "Penalty":
        """This penalty on some leaves of a pytree, leaving the others free.

        `mask` is one key, which chooses each leaf that has it on its path. Or it is a pytree of booleans, a prefix of
        one, or a function from the params to such a tree.

        >>> from jaxopt_online.penalties import L1
        >>> params = {"kernel": 2.0, "bias": 5.0}
        >>> print(L1(1.0).on("kernel").value(params), L1(1.0).on({"kernel": False, "bias": True}).value(params))
        2.0 5.0
        """
        return MaskedPenalty(self, as_mask("mask", mask))

    @property
    def coupling(self) -> Coupling:
        """With `NONE`, the prox also takes a step for each weight, and array fields follow the features."""
        return Coupling.ALL

    @property
    def constrains(self) -> bool:
        """Whether `R` is infinite anywhere."""
        return False

    @property
    def has_prox(self) -> bool:
        """False if there is only an oracle."""
        return True


class LazyPenalty(Penalty):
    """Its postponed prox steps can be applied as one. The defaults hold for a norm, whose steps add up."""

    @property
    def can_catch_up(self) -> bool:
        """False if its settings rule that out."""
        return True

    @property
    def has_linear_clock(self) -> bool:
        """Whether `elapsed(step)` is `step`."""
        return True

    def elapsed(self, step: jax.Array) -> jax.Array:
        """How far one prox of size `step` moves this penalty's clock."""
        return step

    def catch_up(self, params: Params, elapsed: Any) -> Params:
        """All the prox steps whose `elapsed` times sum to this one, from a point where `R` is finite."""
        return self.prox(params, elapsed)

    def catch_up_after(self, weights: jax.Array, move: jax.Array, elapsed: Any) -> jax.Array:
        """`catch_up(weights - move, elapsed)`, in the manner of `prox_after`."""
        return self.catch_up(weights - move, elapsed)


class BoundedPenalty(Penalty):
    """It has a linear minimisation oracle, which Frank-Wolfe solvers call in place of the prox."""

    def oracle(self, gradient: Params) -> Params:
        """`argmin_w ⟨gradient, w⟩ + R(w)`."""
        raise ValueError(f"{type(self).__name__} has no oracle")

    def oracle_need(self) -> str | None:
        """What is lacking for `oracle` to have an answer, or None."""
        return _no_oracle(self) if type(self).oracle is BoundedPenalty.oracle else None

    def approximate_oracle(self, gradient: Params, params: Params) -> tuple[Params, Number]:
        """An answer of the oracle that is good enough for a step from `params`, and by how much it misses the least."""
        return self.oracle(gradient), 0.0

    def has_exact_oracle(self, params: Params) -> bool:
        """False if, for params of this shape, the error that `approximate_oracle` gives is a mere estimate."""
        return True

    def value_inside(self, params: Params) -> jax.Array:
        """`value`, at a point that is known to be feasible."""
        return self.value(params)

    def feasible_point(self, zeros: Params) -> Params:
        """A feasible point of this shape, away from the boundary where that is easy."""
        return self.oracle(zeros)

    def params_shapes(self) -> Any:
        """A tree of `jax.ShapeDtypeStruct` for the params, if this penalty's own arrays tell it. Otherwise None."""
        return None

    @property
    def is_indicator(self) -> bool:
        """Whether `R` is zero wherever it is finite."""
        return False


_INTERFACES.update(can_catch_up=LazyPenalty, oracle=BoundedPenalty)


def can_catch_up(penalty: Penalty) -> TypeGuard[LazyPenalty]:
    return isinstance(penalty, LazyPenalty) and penalty.can_catch_up


def ties_leaves(penalty: Penalty) -> bool:
    """Whether its prox must see all the leaves of a pytree at once."""
    return penalty.coupled_axes(1) is None


def oracle_need(penalty: Penalty) -> str | None:
    """What keeps Frank-Wolfe solvers from this penalty, or None."""
    return penalty.oracle_need() if isinstance(penalty, BoundedPenalty) else _no_oracle(penalty)


def params_shapes(penalty: Penalty) -> Any:
    return penalty.params_shapes() if isinstance(penalty, BoundedPenalty) else None


def _no_oracle(penalty: Penalty) -> str:
    if isinstance(penalty, MaskedPenalty):
        return "a bounded set, but a mask leaves the other leaves unbounded: give each its own with sets.Product"
    if penalty.constrains:
        return f"a set with an oracle, and {type(penalty).__name__} has none"
    return f"a bounded set, such as sets.L1Ball(1), but {type(penalty).__name__} leaves the params unbounded"


@functools.singledispatch
def coupled_with(penalty: Penalty, touched: Params) -> Params:
    """The weights that the prox must see along with those `touched`."""
    if penalty.coupling is Coupling.NONE:
        return touched
    if not ties_leaves(penalty):
        return jax.tree.map(lambda leaf: leaf | leaf.any(penalty.coupled_axes(leaf.ndim), keepdims=True), touched)
    anywhere = jnp.stack([leaf.any() for leaf in jax.tree.leaves(touched)]).any()
    return jax.tree.map(lambda leaf: leaf | anywhere, touched)


class WrappedPenalty(LazyPenalty):
    """A penalty that has the traits of the one inside it."""

    inner: Any

    @property
    def coupling(self) -> Coupling:
        return self.inner.coupling

    def coupled_axes(self, ndim: int) -> tuple[int, ...] | None:
        return self.inner.coupled_axes(ndim)

    @property
    def constrains(self) -> bool:
        return self.inner.constrains

    @property
    def has_prox(self) -> bool:
        return self.inner.has_prox

    @property
    def can_catch_up(self) -> bool:
        return can_catch_up(self.inner)

    @property
    def has_linear_clock(self) -> bool:
        return self.inner.has_linear_clock

    def elapsed(self, step: jax.Array) -> jax.Array:
        return self.inner.elapsed(step)

    def with_strength(self, strength: Number) -> Penalty:
        return self.replace(inner=self.inner.with_strength(strength))


@dataclasses.dataclass(frozen=True)
class _FixedMask:
    """A tree of booleans in a form that can be hashed. Pickles and checkpoints hold its name and fields."""

    structure: Any
    leaves: tuple[bool, ...]

    def __call__(self, params: Params) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves)


@dataclasses.dataclass(frozen=True)
class _KeyMask:
    """Chooses the leaves that have this key on their path. Pickles and checkpoints hold its name and field."""

    key: str

    def __call__(self, params: Params) -> Any:
        leaves, structure = jax.tree.flatten_with_path(params)
        flags = [any(jax.tree_util.keystr((key,), simple=True) == self.key for key in path) for path, _ in leaves]
        if leaves and not any(flags):  # optax's wrappers may leave a transformation no params at all.
            names = ", ".join(f"params{jax.tree_util.keystr(path)}" for path, _ in leaves)
            raise ValueError(f"the key {self.key!r} chooses no leaf; there are {names}")
        return jax.tree.unflatten(structure, flags)


def as_mask(name: str, mask: Any) -> Callable[[Params], Any]:
    """Any form that `Penalty.on` takes, as a function of the params. Pass its result through `checked_flags`."""
    if isinstance(mask, str):
        return _KeyMask(mask)
    # A callable pytree of booleans, such as a mask in the shape of a model, is a tree.
    if callable(mask) and any(map(callable, jax.tree.leaves(mask))):
        function: Callable[[Params], Any] = mask
        return function
    leaves, structure = jax.tree.flatten(checked_flags(name, mask))
    return _FixedMask(structure, tuple(leaves))


def checked_flags(name: str, flags: Any) -> Any:
    """A tree of booleans, zeros or ones, as one of Python's booleans."""

    def checked(path: Any, leaf: Any) -> bool:
        array = None if checks.is_traced(leaf) else np.asarray(leaf)
        if array is not None and array.size == 1 and array.item() in (0, 1):
            return bool(array.item())
        found = "traced" if array is None else f"an array of shape {array.shape}" if array.ndim else repr(leaf)
        raise ValueError(
            f"{name} must be one key, or give True or False for whole leaves of the params, "
            f"but {name}{jax.tree_util.keystr(path)} is {found}"
        )

    return jax.tree.map_with_path(checked, flags)


class MaskedPenalty(WrappedPenalty):
    """The result of `Penalty.on`."""

    mask: Callable[[Params], Any] = static()

    def value(self, params: Params) -> jax.Array:
        return self.inner.value(self.chosen(params, params))

    def prox(self, params: Params, step: Any) -> Params:
        return self._merge(self.inner.prox(self.chosen(params, params), self.chosen(params, step)), params)

    def diagonal_prox(self, params: Params, step: Number, scales: Params) -> Params:
        chosen = self.inner.diagonal_prox(self.chosen(params, params), step, self.chosen(params, scales))
        return self._merge(chosen, params)

    def pooled(self, values: Params) -> Params:
        return self._merge(self.inner.pooled(self.chosen(values, values)), values)

    def catch_up(self, params: Params, elapsed: Any) -> Params:
        return self._merge(self.inner.catch_up(self.chosen(params, params), self.chosen(params, elapsed)), params)

    def subgradient(self, params: Params) -> Params:
        return self._merge(self.inner.subgradient(self.chosen(params, params)), jax.tree.map(jnp.zeros_like, params))

    def check(self, params: Params) -> None:
        try:
            chosen = self.chosen(params, params)
        except ValueError as error:
            raise ValueError(f"the penalty's mask does not match the params: {error}") from None
        if not jax.tree.leaves(chosen):
            raise ValueError("the penalty's mask chooses no leaf of the params")
        self.inner.check(chosen)

    def chosen(self, params: Params, tree: Any) -> Any:
        """The masked leaves of `tree`, unless it is one number for all of `params`."""
        if not have_same_structure(tree, params):
            return tree
        return jax.tree.map(lambda chosen, part: part if chosen else None, self._flags(params), tree)

    def _merge(self, chosen: Params, rest: Params) -> Params:
        return jax.tree.map(lambda wanted, new, old: new if wanted else old, self._flags(rest), chosen, rest)

    def _flags(self, params: Params) -> Any:
        return checked_flags("mask", self.mask(params))


@coupled_with.register
def _(penalty: MaskedPenalty, touched: Params) -> Params:
    return penalty._merge(coupled_with(penalty.inner, penalty.chosen(touched, touched)), touched)
