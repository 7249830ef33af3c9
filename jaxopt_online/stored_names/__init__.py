"""The names under which classes and their fields stand in pickles, in checkpoints and in the key paths of pytrees.

They come from the tables below, so a class can be renamed or moved, and a field renamed, without losing what users
have stored. `STORED_FIELDS` only ever grows. Its names go to a class's fields by position, so new fields come last.
"""

import dataclasses
import functools
import importlib
import re
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from jaxopt_online.stored_names import core, distributed, finite_sum, frank_wolfe, io, online
from jaxopt_online.stored_names.fields import STORED_FIELDS

MOVED = core.MOVED | distributed.MOVED | finite_sum.MOVED | frank_wolfe.MOVED | io.MOVED | online.MOVED

_PACKAGE = "jaxopt_online."
_STORED_NAMES = {MOVED.get(name, name): name for name in STORED_FIELDS}


def name_of(cls: type) -> str | None:
    """Its module and name, as they are stored. None for a class that is not in the table, such as a user's own."""
    is_ours = cls.__module__.startswith(_PACKAGE)
    return _STORED_NAMES.get(f"{cls.__module__.removeprefix(_PACKAGE)}.{cls.__qualname__}") if is_ours else None


def short_name_of(cls: type) -> str:
    return (name_of(cls) or cls.__name__).rpartition(".")[2]


def fields_of(cls: Any) -> dict[str, str]:
    """From each field of a dataclass or a named tuple to its stored name."""
    fields = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
    name = name_of(cls)
    return dict(zip(fields, fields if name is None else STORED_FIELDS[name].split(), strict=True))


def in_text(structure: str) -> str:
    """The text of a pytree's structure, with the stored names of its classes."""
    renamed = {now.rpartition(".")[2]: stored.rpartition(".")[2] for stored, now in MOVED.items()}
    return re.sub(r"(?<=CustomNode\()\w+", lambda found: renamed.get(found[0], found[0]), structure)


def class_named(name: str) -> Any:
    module, _, cls = MOVED.get(name, name).rpartition(".")
    return getattr(importlib.import_module(_PACKAGE + module), cls)


def new(name: str, *values: Any) -> Any:
    """A blank dataclass, or a named tuple of `values`. Pickles call this, so it keeps its own name and place."""
    cls = class_named(name)
    return cls.__new__(cls, *values)


class _FormerModules:
    """An import hook. Older pickles ask for a class by its module, which may have lost it, or be gone altogether."""

    _MODULES = frozenset(_PACKAGE + name.rpartition(".")[0] for name in MOVED)

    def __init__(self, loader: Any = None) -> None:
        self._loader = loader

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in self._MODULES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _FormerModules(spec.loader)  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_moved_class, module.__name__)
        if self._loader is not None and module.__spec__ is not None:
            module.__loader__ = module.__spec__.loader = self._loader
            self._loader.exec_module(module)


def _moved_class(module: str, name: str) -> Any:
    if (stored := f"{module.removeprefix(_PACKAGE)}.{name}") not in MOVED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return class_named(stored)


sys.meta_path.insert(0, _FormerModules())
