"""`jax.jit` for the functions that are slow to trace. JAX's own cache spares their compiling, but not their tracing."""

import functools
import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax

from jaxopt_online.core import compilation_cache
from jaxopt_online.core.checks import is_traced

Output = TypeVar("Output")


_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}


class Compiled(Generic[Output]):
    """A jitted function of positional arguments, whose lowered code is kept in the compilation cache if that is open.

    It is filed by the types of the arguments and by this package's source. That is blind to code of a user's own, so
    only the command line opens the cache. The argument at the place `donated` gives its memory to the result.
    """

    def __init__(self, function: Callable[..., Output], donated: int | None = None) -> None:
        functools.update_wrapper(self, function)
        self._function, self._donated = function, donated
        self._name = f"{function.__module__}.{function.__name__}"
        self.jitted = jax.jit(function, donate_argnums=donated)
        self._loaded: dict[Any, Any] = {}

    def __call__(self, *args: Any) -> Output:
        return self._run(args, self.jitted, None)

    def on_one_thread(self, *args: Any) -> Output:
        """The same call, in which a CPU shares out no operation. Under a caller's `jit`, that is theirs to decide."""
        if is_traced(args) or not _can_keep_to_one_thread():
            return self(*args)
        return self._run(args, self._jitted_for_one_thread, _ONE_THREAD)

    @functools.cached_property
    def _jitted_for_one_thread(self) -> Any:
        return jax.jit(self._function, donate_argnums=self._donated, compiler_options=_ONE_THREAD)

    def _run(self, args: Any, jitted: Callable[..., Output], options: dict[str, Any] | None) -> Output:
        if not _can_be_cached(args):
            return jitted(*args)
        leaves, structure = jax.tree.flatten(args)
        types = (structure, tuple(map(jax.typeof, leaves)), jax.config.read("jax_enable_x64"))
        if types not in self._loaded:
            code, outputs = self._cached("code", args, lambda: self._export(args))
            owners = [place for place, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
            donated = [leaf for leaf, owner in enumerate(owners) if owner == self._donated]
            call = jax.jit(jax.export.deserialize(code).call, donate_argnums=donated, compiler_options=options)
            self._loaded[types] = call.lower(*leaves).compile(), outputs
        run, outputs = self._loaded[types]
        return jax.tree.unflatten(outputs, run(*leaves))  # type: ignore[no-any-return]

    def eval_shape(self, *args: Any) -> Output:
        if not _can_be_cached(args):
            return self.jitted.eval_shape(*args)  # type: ignore[no-any-return]

        def find() -> tuple[Any, Any]:
            leaves, structure = jax.tree.flatten(self.jitted.eval_shape(*args))
            return [_type(leaf) for leaf in leaves], structure

        types, structure = self._cached("types", args, find)
        leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak) for shape, dtype, is_weak in types]
        return jax.tree.unflatten(structure, leaves)  # type: ignore[no-any-return]

    def _export(self, args: Any) -> tuple[bytearray, Any]:
        """As a function of leaves, since `jax.export` would need each type of node registered."""
        leaves, structure = jax.tree.flatten(args)
        outputs = []

        def on_leaves(*leaves: Any) -> list[Any]:
            results, found = jax.tree.flatten(self.jitted(*jax.tree.unflatten(structure, leaves)))
            outputs.append(found)
            return results

        return jax.export.export(jax.jit(on_leaves))(*leaves).serialize(), outputs[0]

    def _cached(self, kind: str, args: Any, make: Callable[[], Any]) -> Any:
        leaves, structure = jax.tree.flatten(args)
        settings = (_release(), jax.default_backend(), jax.config.read("jax_enable_x64"))
        key = repr((settings, self._name, structure, [_type(leaf) for leaf in leaves]))
        name = f"{kind}-{hashlib.sha256(key.encode()).hexdigest()}"
        if (stored := compilation_cache.read(name)) and stored[:32] == hashlib.sha256(stored[32:]).digest():
            return pickle.loads(stored[32:])
        made = make()
        with suppress(pickle.PicklingError, AttributeError):  # a static field holds a local function
            content = pickle.dumps(made)
            compilation_cache.write(name, hashlib.sha256(content).digest() + content)
        return made


@functools.cache
def _can_keep_to_one_thread() -> bool:
    """XLA makes no promise to keep its options."""
    try:
        jax.jit(lambda: None, compiler_options=_ONE_THREAD).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _can_be_cached(args: Any) -> bool:
    return compilation_cache.is_open() and jax.device_count() == 1 and not is_traced(args) and not _is_sharded(args)


def _is_sharded(args: Any) -> bool:
    shardings = (getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(args))
    return any(isinstance(sharding, jax.sharding.NamedSharding) for sharding in shardings)


def _type(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    found = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


@functools.cache
def _release() -> str:
    """Changes with any code that is traced."""
    digest = hashlib.sha256(jax.__version__.encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
