"""Compile one program for one card. Import it only where JAX's CUDA plugin is on the path."""

import time
from typing import Any

import jax

from benchmarks.gpu.cards import CARDS
from benchmarks.gpu.costs import cost_of
from benchmarks.gpu.programs import programs
from tsm_jax.models.registry import MODELS

_LAUNCH_SECONDS = 5e-6
_TYPICAL_TRIPS = 10
_SHARE_OF_PEAK = 0.25  # Of bandwidth and of arithmetic.


def measure(model: str, program: str, card_name: str, periods: int, lanes: int) -> dict[str, Any]:
    """Return the program's counts, and an estimate of its time that no card has confirmed."""
    card, began = CARDS[card_name], time.process_time()
    function, arguments = programs(MODELS[model].paper(), periods, lanes)[program]()
    place, shapes = card.sharding(), jax.eval_shape(lambda same: same, arguments)
    placed = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), shapes)
    compiled = jax.jit(lambda *given: function(*given)).lower(*placed).compile()
    seconds = time.process_time() - began
    text, memory = compiled.as_text() or "", compiled.memory_analysis()
    if memory is None or not text:
        raise RuntimeError(f"JAX {jax.__version__} does not describe the compiled program.")
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    typical = cost_of(text, _TYPICAL_TRIPS)
    work = typical.bytes / card.bytes_a_second + typical.flops / card.flops_a_second
    return {
        "launches": int(cost_of(text).launches),
        "megabytes": held / 1e6,
        "compile_seconds": seconds,
        "typical": typical._asdict(),
        "estimated_seconds": _LAUNCH_SECONDS * typical.launches + work / _SHARE_OF_PEAK,
    }
