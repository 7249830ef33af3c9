"""`jax.jit`, with two things that a library needs: old code is dropped, and a later process need not even trace.

Compiled code takes a memory map for each kernel, and Linux lets a process have 65,530 of them. `jax.jit` keeps all that
it has compiled, and can only drop it all. JAX's persistent cache spares the compiling, but is keyed by the lowered
code, and tracing and lowering a solver take a second.
"""

import copyreg
import functools
import hashlib
import os
import pickle
import platform
import secrets
import sys
import threading
import types
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import jax
import numpy as np

from jaxopt_online.core import compilation_cache, jaxprs, platforms
from jaxopt_online.core.checks import is_traced
from jaxopt_online.core.forks import check_can_compute
from jaxopt_online.core.per_device import per_device
from jaxopt_online.core.pytree import is_built_in
from jaxopt_online.core.threads import raise_if_cancelled

Output = TypeVar("Output")

_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}
_PLAIN_TYPES = (tuple, list, dict, str, int, float, bool, type(None), jax.sharding.Mesh)
_MOST_OPERATIONS = 150_000
"""In all the programs that are kept. That is about 30 solvers, with 15,000 memory maps and 500 MB."""
_ENTRY_OPERATIONS = 50
"""What even the smallest program costs."""
_OPERATIONS_A_KILOBYTE = 4
"""Of a program that was stored."""


class _Recent:
    """The programs that were used last, up to a total size."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
        self._total, self._lock = 0, threading.Lock()
        self._makers: WeakValueDictionary[Any, Any] = WeakValueDictionary()

    def get(self, key: Any, make: Callable[[], tuple[Any, int]]) -> Any:
        """`make` gives the program and its number of operations. Threads that want the same wait for the first."""
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return entry[0]
            maker = self._makers.setdefault(key, threading.RLock())
        with maker:
            entry = self._entries.get(key)
            return self._kept(key, *make()) if entry is None else entry[0]

    def _kept(self, key: Any, program: Any, size: int) -> Any:
        with self._lock:
            if key not in self._entries:
                self._entries[key] = program, size + _ENTRY_OPERATIONS
                self._total += size + _ENTRY_OPERATIONS
            while self._total > _MOST_OPERATIONS and len(self._entries) > 1:
                self._total -= self._entries.popitem(last=False)[1][1]
        return program

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._total = 0


recent = _Recent()


class Compiled(Generic[Output]):
    """A jitted function or method of positional arguments. That at the place `donated` gives its memory to the result.

    While a `compilation_cache` is open, its machine code is kept there, filed by the types of the arguments and by this
    package's source. That is blind to code of a user's own, so a call that holds any is not kept.

    All its products are in full precision unless they say otherwise, since any may feed a certificate.
    """

    def __init__(self, function: Callable[..., Output], donated: int | None = None) -> None:
        functools.update_wrapper(self, function)
        self._function, self._donated = function, donated
        self._name = f"{function.__module__}.{function.__qualname__}"

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __call__(self, *args: Any) -> Output:
        return self._run(args, None)

    def on_one_thread(self, *args: Any) -> Output:
        """The same call, in which a CPU shares out no operation. Under a caller's `jit`, that is theirs to decide."""
        is_ours_to_decide = not is_traced(args) and platforms.platform() == "cpu" and _can_keep_to_one_thread()
        return self._run(args, _ONE_THREAD if is_ours_to_decide else None)

    @platforms.full_precision()
    def eval_shape(self, *args: Any) -> Output:
        if not _is_plain_call(args):
            return self.jitted(*args).eval_shape(*args)  # type: ignore[no-any-return]

        def find() -> tuple[Any, Any]:
            leaves, structure = jax.tree.flatten(self.jitted(*args).eval_shape(*args))
            return [_type(leaf) for leaf in leaves], structure

        def load() -> tuple[Any, int]:
            return self._stored("types", args, find) if _can_be_stored(args) else find(), 0

        found, structure = recent.get(self._key("types", args), load)
        leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak) for shape, dtype, is_weak in found]
        return jax.tree.unflatten(structure, leaves)  # type: ignore[no-any-return]

    def jitted(self, *args: Any, options: dict[str, Any] | None = None) -> Any:
        """A `jax.jit` that serves only arguments of these shapes, so that its code can be dropped by itself."""

        def make() -> tuple[Any, int]:
            own = per_device(self._function)
            jitted = jax.jit(own, donate_argnums=self._donated, compiler_options=options)
            size = sum(1 for _ in jaxprs.equations(jitted.trace(*args).jaxpr))
            return jitted, size // 4 if is_traced(args) else size  # A trace is lighter than machine code.

        leaves, structure = jax.tree.flatten(args)
        # A Python number must find the same entry as the tracer that stands for it.
        typed = (jax.typeof(leaf) if isinstance(leaf, int | float) else leaf for leaf in leaves)
        shapes = [(getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in typed]
        return recent.get((self, structure, *shapes, options is None), make)

    @platforms.full_precision()  # Around the call, so that one from within another shares its trace.
    def _run(self, args: Any, options: dict[str, Any] | None) -> Output:
        raise_if_cancelled()
        check_can_compute()
        if not _can_be_stored(args):
            return self.jitted(*args, options=options)(*args)  # type: ignore[no-any-return]
        return recent.get(self._key("code", args), lambda: self._loaded(args, options))(*args)  # type: ignore[no-any-return]

    def _loaded(self, args: Any, options: dict[str, Any] | None) -> tuple[Any, int]:
        fresh, client = [], platforms.default_device().client

        def make() -> Any:
            fresh.append(self.jitted(*args, options=options).lower(*args).compile(_past_jax_cache(options)))
            _check_storing(client)
            return serialize(fresh[0])

        try:
            from jax.experimental.serialize_executable import deserialize_and_load, serialize

            code, inputs, outputs = self._stored("code", args, make)
            size = len(code) * _OPERATIONS_A_KILOBYTE // 1000
            if not fresh and b"lapack_" in code:
                _link_lapack()
            return fresh[0] if fresh else deserialize_and_load(code, inputs, outputs, client), size
        except (jax.errors.JaxRuntimeError, ValueError, NotImplementedError, ImportError):  # It cannot be stored.
            return self.jitted(*args, options=options), 0

    def _key(self, kind: str, args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        return self, kind, structure, *map(_type, leaves), jax.config.read("jax_enable_x64"), platforms.platform()

    def _stored(self, kind: str, args: Any, make: Callable[[], Any]) -> Any:
        settings = {
            name: value for name, value in jax.config.values.items() if "cache" not in name and "log" not in name
        }
        key = repr(
            (_release(platforms.default_device()), sorted(settings.items()), self._name, self._key(kind, args)[2:])
        )
        if (folder := _folder()) is None:  # Another thread has closed it.
            return make()
        name = folder / f"{kind}-{hashlib.sha256(key.encode()).hexdigest()}"
        if (stored := compilation_cache.read(name)) and stored[:32] == hashlib.sha256(stored[32:]).digest():
            return pickle.loads(stored[32:])
        made = make()
        with suppress(pickle.PicklingError, AttributeError):  # a static field holds a local function
            content = pickle.dumps(made)
            compilation_cache.write(name, hashlib.sha256(content).digest() + content)
        return made


def _past_jax_cache(options: dict[str, Any] | None) -> dict[str, Any] | None:
    """Code from JAX's persistent cache loses its kernels if it is stored again. These options miss that cache."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    passes = (options or {}).get("xla_disable_hlo_passes", "none")
    return {"xla_disable_hlo_passes": f"{passes},no-such-pass-{secrets.token_hex(8)}"}


@functools.cache
def _can_keep_to_one_thread() -> bool:
    """XLA makes no promise to keep its options."""
    try:
        jax.jit(lambda: None, compiler_options=_ONE_THREAD).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it lowers a call to one. Stored code that calls one before that crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@functools.cache
def _check_storing(client: Any) -> None:
    """Raise unless code that is stored gives arrays of the very type that it gave before."""
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    if repr(layout := getattr(jax.typeof(0.0), "layout", None)) == "AutoLayout":  # jax 0.12 would pickle a copy of it.
        copyreg.pickle(type(layout), repr)
    fresh = jax.jit(lambda array: -array).lower(argument := np.zeros(1, np.float32)).compile(_past_jax_cache(None))
    code, inputs, outputs = serialize(fresh)
    if jax.typeof(deserialize_and_load(code, inputs, outputs, client)(argument)) != jax.typeof(fresh(argument)):
        raise NotImplementedError


def _folder() -> Path | None:
    config: Any = jax.config
    return compilation_cache.folder(config.jax_compilation_cache_dir if config.jax_enable_compilation_cache else None)


def _can_be_stored(args: Any) -> bool:
    if _folder() is None or platforms.default_device().client.device_count() > 1:
        return False
    return _is_plain_call(args) and is_all_built_in(jax.tree.structure(args))


def _is_plain_call(args: Any) -> bool:
    """Whether the shapes and types of its arguments tell all that it does."""
    if platforms.forced_form.value is not None or jax.config.jax_disable_jit or jax.config.jax_debug_nans:  # type: ignore[attr-defined]
        return False
    leaves, device = jax.tree.leaves(args), platforms.default_device()
    return not is_traced(leaves) and not any(_is_elsewhere(leaf, device) for leaf in leaves)


def _is_elsewhere(leaf: Any, device: Any) -> bool:
    """Whether it takes the work to a mesh, or to another device, which stored code cannot follow."""
    sharding = getattr(leaf, "sharding", None)
    if isinstance(sharding, jax.sharding.NamedSharding):
        return True
    return isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != {device}


@functools.lru_cache(256)
def is_all_built_in(structure: Any) -> bool:
    """Whether a tree's nodes and their static fields hold no class or function but those of this package."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, tuple | list):
            return all(map(is_plain, value))
        if isinstance(value, jax.tree_util.PyTreeDef):
            return is_all_built_in(value)
        kind = value if isinstance(value, type) else type(value)
        return is_built_in(kind) or isinstance(value, np.dtype) or kind in _PLAIN_TYPES

    return is_plain(structure.node_data() or ()) and all(map(is_all_built_in, structure.children()))


def _type(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    found = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


@functools.cache
def _release(device: Any) -> str:
    """Changes with any code that is traced, and with whatever else decides the machine code."""
    features = platform.processor() if sys.platform != "linux" else platform.node()
    with suppress(OSError, StopIteration):
        features = next(
            line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(("flags", "Features"))
        )
    machine = (
        platform.machine(),
        features,
        os.process_cpu_count() if hasattr(os, "process_cpu_count") else os.cpu_count(),
    )
    compiler = jax.__version__, jax.lib.__version__, device.client.platform_version, os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(repr((machine, compiler, device.device_kind, platform.python_version())).encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
