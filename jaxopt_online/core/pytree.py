"""Immutable dataclasses that JAX can trace."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax

Params: TypeAlias = Any
"""Any pytree of floating-point arrays."""

Number: TypeAlias = float | jax.Array


def static(**options: Any) -> Any:
    """Declare a field that fixes a shape or a code path, so that changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class _Dataclass:
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _register(cls)


def _register(cls: Any) -> None:
    """Not by `register_dataclass`. That rebuilds nodes around placeholders, which a constructor's checks would refuse.

    It also takes two classes with the same fields for equal, so that `jit` can run the code of one for the other.
    """
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in traced], tuple([getattr(node, name) for name in fixed])

    def flatten_with_keys(node: Any) -> tuple[Iterable[Any], tuple[Any, ...]]:
        children, settings = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), settings

    def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> Any:
        node = object.__new__(cls)
        vars(node).update(zip(fixed + traced, (*settings, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


class Pytree(_Dataclass):
    """A subclass is a frozen dataclass and a pytree. Its fields are leaves unless declared `static()`."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked as a new one would be. Works under `jit`."""
        return dataclasses.replace(self, **changes)

    def _normalise(self, **fields: Any) -> None:
        """For `__post_init__` alone: store the checked form of the arguments."""
        vars(self).update(fields)
