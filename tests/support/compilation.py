import contextlib

import jax.monitoring


@contextlib.contextmanager
def nothing_compiles():
    """Fails if any program is lowered inside, as one is even before a hit in the disk cache."""
    lowered = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert lowered == [], lowered
