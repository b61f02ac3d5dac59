import contextlib

import jax.monitoring


@contextlib.contextmanager
def programs_lowered():
    """Lists the programs by name. One is lowered even before a hit in the disk cache."""
    names = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def nothing_compiles():
    with programs_lowered() as lowered:
        yield
    assert lowered == [], lowered
