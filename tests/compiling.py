import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that grows with each function that is lowered, whether or not a cache then has its machine code."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
