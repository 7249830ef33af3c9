"""Join a cluster through `jax.distributed`, and leave it in bounded time and with one message, whatever happens.

The C++ side of the runtime logs to standard output, where `--json` allows nothing else. When it loses a process it
prints a stack trace and aborts, and it offers no working way to be told instead. So both are intercepted here.
"""

import ctypes
import functools
import os
import re
import signal
import socket
import sys
import tempfile
import threading
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import NoReturn

import jax

from jaxopt_online.cli.choices import flag
from jaxopt_online.cli.cluster_config import ClusterConfig
from jaxopt_online.cli.terminal import FAILED, INTERRUPTED, CommandError, explain, tell
from jaxopt_online.core.interrupts import Interrupted
from jaxopt_online.core.platforms import platform
from jaxopt_online.core.processes import PeerError, ProcessGroup, disagreement
from jaxopt_online.fitting.advice import counted

_HEARTBEAT_SECONDS = 20
"""A process that is silent for this long is taken for dead. A thread of the runtime beats, however busy Python is."""
_SHUTDOWN_SECONDS = 5
"""How long a process that fails waits for the others to say why they do."""
_CONNECTION_LOST = re.compile(r"Gloo [\w -]+ failed|NCCL operation|[Cc]oordination.?[Ss]ervice|JAX distributed service")
_LOCAL_OPTIONS = ("data", "output", "test", "plot", "json", "coordinator", "processes", "process_id", "join_timeout")
"""The processes must agree on all others."""
_MUTUAL_TLS = (
    "JAX_MTLS_CERT_FILE",
    "JAX_MTLS_KEY_FILE",
    "JAX_MTLS_CA_FILE",
    "JAX_MTLS_PEER_URI_PREFIX",
    "JAX_DISTRIBUTED_VERIFY_SECURE_CREDENTIALS",
)


@contextmanager
def joined(cluster: ClusterConfig, options: Namespace) -> Iterator[ProcessGroup]:
    """Any failure ends the process from here, since Python's own exit would wait for the other processes."""
    group, timeout = ProcessGroup(cluster.process_id, cluster.processes), options.join_timeout
    # Only process 0 fills the cache, and gloo hangs between code from there and code that is newly compiled.
    jax.config.update("jax_enable_compilation_cache", False)
    with ExitStack() as stack:
        shutdown = _Shutdown(_capture_native_output(stack), _not_joined_message(cluster, timeout))
        _handle_abort(stack, shutdown.after_abort)
        try:
            _with_timeout(timeout, lambda: _join(cluster, options.devices, timeout), CommandError(shutdown.if_lost))
            shutdown.if_lost = _lost_contact_message(cluster, options.checkpoint)
            _check_device_counts()
            # This comes before the reading also because gloo connects on first use, and will not wait long.
            _check_same_options(group, options)
            if not group.is_root:
                warnings.simplefilter("ignore")
            yield group
            sys.stdout.flush()
            jax.distributed.shutdown()
        except Interrupted as stop:
            if group.is_root:
                tell("interrupted", stop)
            shutdown.exit(stop.exit_code)
        except KeyboardInterrupt:
            shutdown.exit(INTERRUPTED)
        except Exception as error:
            shutdown.after_error(error)


class _Shutdown:
    """Ends the process with one error message, though the runtime's threads and ours may each find a failure."""

    def __init__(self, native_log: Callable[[], str], if_lost: str) -> None:
        self.if_lost = if_lost
        """The message for a connection that is lost."""
        self._native_log, self._lock = native_log, threading.Lock()
        self._code: int | None = None

    def after_error(self, error: Exception) -> NoReturn:
        if _CONNECTION_LOST.search(str(error)):
            self.exit(FAILED, self.if_lost)
        code, message = (FAILED, str(error)) if type(error) is PeerError else explain(error)
        self._report_first(code, message)
        if jax.distributed.is_initialized() and message != self.if_lost:
            with suppress(Exception, KeyboardInterrupt):
                _with_timeout(_SHUTDOWN_SECONDS, jax.distributed.shutdown, TimeoutError())
        self.exit(code)

    def after_abort(self) -> NoReturn:
        log = self._native_log()
        self.exit(FAILED, self.if_lost if _CONNECTION_LOST.search(log) or not log else f"JAX aborted, and said:\n{log}")

    def exit(self, code: int, message: str | None = None) -> NoReturn:
        os._exit(self._report_first(code, message))

    def _report_first(self, code: int, message: str | None) -> int:
        with self._lock:
            if self._code is None:
                self._code = code
                if message is not None:
                    tell("error", message)
            return self._code


def _join(cluster: ClusterConfig, devices: int | None, timeout: float) -> None:
    _check_has_mutual_tls()
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    if cluster.process_id == 0 and cluster.coordinator is not None:
        _check_port_is_free(cluster.loopback or "", cluster.coordinator)
    if cluster.loopback:
        os.environ.setdefault("NCCL_SOCKET_IFNAME", "lo")
        if any(name.lower().endswith("_proxy") for name in os.environ):
            os.environ["no_grpc_proxy"] = cluster.loopback  # noqa: SIM112
    jax.distributed.initialize(
        cluster.coordinator,
        cluster.processes,
        cluster.process_id,
        local_device_ids=cluster.local_device_ids(devices),
        # Left to itself, JAX would also ask the metadata servers of clouds.
        cluster_detection_method="deactivate" if cluster.slurm_local_id is None else "slurm",
        coordinator_bind_address=cluster.coordinator if cluster.loopback else None,
        initialization_timeout=int(timeout) + 60,  # Ours must come first: this one aborts.
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
    if cluster.loopback:
        _bind_gloo(cluster.loopback)
    jax.default_backend()  # Starting it waits for the other processes, so that too needs the time limit.


def _check_has_mutual_tls() -> None:
    """An older JAX ignores the variables that ask for it, and would connect in the clear."""
    asked = [name for name in _MUTUAL_TLS if os.environ.get(name, "").lower() not in ("", "0", "false")]
    if asked and asked[0].lower() not in jax.config.values:
        raise ValueError(f"{asked[0]} is set, but jax {jax.__version__} has no mutual TLS; upgrade jax, or unset it")


def _check_port_is_free(host: str, coordinator: str) -> None:
    """The runtime would crash on a port that is taken, or silently share it with another run's coordinator."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, int(coordinator.rpartition(":")[2])))
    except OSError as error:
        raise ValueError(f"cannot listen on {coordinator}: {error.strerror}; choose another --coordinator") from None


def _bind_gloo(host: str) -> None:
    """Gloo listens on the address of the machine's name, and JAX has no public way to give it another."""
    if jax.config.values["jax_cpu_collectives_implementation"] != "gloo":
        return
    try:
        from jax._src import distributed, xla_bridge
        from jax._src.lib import _jax

        collectives = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=host)  # type: ignore[arg-type]
        factory = functools.partial(xla_bridge.make_cpu_client, collectives=collectives)
        xla_bridge.register_backend_factory("cpu", factory, priority=0, fail_quietly=False)
    except (ImportError, AttributeError, TypeError):
        warnings.warn(f"with jax {jax.__version__}, gloo listens on this machine's own address", stacklevel=1)


def _check_device_counts() -> None:
    counts = Counter(device.process_index for device in jax.devices(platform()))
    if other := next((rank for rank in sorted(counts) if counts[rank] != counts[0]), None):
        found = f"process 0 has {counted(counts[0], 'device')}, and process {other} has {counts[other]}"
        raise ValueError(f"{found}; give all the same --devices, and no more than each has")


def _check_same_options(group: ProcessGroup, options: Namespace) -> None:
    """Processes that took different steps would wait for each other for ever."""
    shared = {name: value for name, value in vars(options).items() if name not in _LOCAL_OPTIONS}
    if difference := disagreement(group.gather(shared | {"checkpoint": options.checkpoint is not None})):
        name, first, rank, other = difference
        found = f"{_as_text(first)} in process 0, but {_as_text(other)} in process {rank}"
        raise ValueError(f"the processes disagree on {flag(name)}: {found}")


def _as_text(value: object) -> str:
    return "not given" if value is None or value is False else "given" if value is True else str(value)


def _with_timeout(seconds: float, work: Callable[[], None], timeout_error: Exception) -> None:
    """For a call that blocks in C++, where neither Ctrl-C nor a time limit reaches it."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            work()
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        outcome.result(seconds)
    except TimeoutError:
        raise timeout_error from None


def _capture_native_output(stack: ExitStack) -> Callable[[], str]:
    """Python's streams go where they did. The result returns the end of what anything else has written to them."""
    log = stack.enter_context(tempfile.TemporaryFile("a+b", buffering=0))  # noqa: SIM115
    target = os.dup(2 if "JAX_LOGGING_LEVEL" in os.environ or "NCCL_DEBUG" in os.environ else log.fileno())
    stack.callback(os.close, target)
    for descriptor, stream, redirect in ((1, sys.stdout, redirect_stdout), (2, sys.stderr, redirect_stderr)):
        stream.flush()
        original = stack.enter_context(open(os.dup(descriptor), "w", 1, stream.encoding, stream.errors))  # noqa: SIM115
        stack.enter_context(redirect(original))
        stack.callback(os.dup2, original.fileno(), descriptor)
        os.dup2(target, descriptor)

    def tail() -> str:
        log.seek(max(log.seek(0, os.SEEK_END) - 2**14, 0))
        return log.read().decode(errors="replace")

    return tail


def _handle_abort(stack: ExitStack, end_process: Callable[[], object]) -> None:
    """`end_process` runs in the thread that aborts. The `signal` module would wait for the main thread, too late."""
    if os.name == "posix":
        install = ctypes.CDLL(None).signal
        install.argtypes, install.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
        handler = ctypes.CFUNCTYPE(None, ctypes.c_int)(lambda _: end_process())
        before = install(signal.SIGABRT, ctypes.cast(handler, ctypes.c_void_p))
        stack.callback(lambda _: install(signal.SIGABRT, before), handler)  # This keeps the handler alive until then.


def _not_joined_message(cluster: ClusterConfig, timeout: float) -> str:
    return (
        f"the {cluster.processes} processes did not all join at {cluster.coordinator or 'the first node of the job'} "
        f"(--join-timeout is {timeout:g} s). Start each with the same --coordinator and --processes, "
        "and with a --process-id of its own"
    ) + (". Each must also accept the others' certificates" if os.environ.get(_MUTUAL_TLS[0]) else "")


def _lost_contact_message(cluster: ClusterConfig, checkpoint: str | None) -> str:
    advice = "With --checkpoint, a new start goes on from the last save"
    if checkpoint is not None:
        advice = f"Start all of them again to resume from {checkpoint}"
    return f"process {cluster.process_id} lost contact with another process, which has died or is cut off. {advice}"
