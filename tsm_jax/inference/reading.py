"""Read a table for one model, which may take more than columns of zero-coupon yields."""

import contextlib
from collections.abc import Mapping
from typing import Any

from tsm_jax.core.model import Model
from tsm_jax.data.cells import Source
from tsm_jax.data.curve import NoYields
from tsm_jax.data.reader import Reading, read_table


def read_for_model(model: Model, source: Source, options: Mapping[str, Any]) -> Reading:
    """Return ``read_table``'s result.

    A table without yields may hold curve parameters, which are evaluated at the model's
    ``source_maturities``, or columns named as forward rates, if the model explains those.
    """
    attempts: list[dict[str, Any]] = [{}]
    if model.source_maturities and options.get("maturities") is None:
        evaluated = {"maturities": model.source_maturities}
        attempts = [evaluated] if options.get("from_parameters") else [{}, evaluated]
    if "forward" in model.rate_kinds and options.get("kind") is None:
        attempts.append({"kind": "forward"})
    try:
        return read_table(source, **{**options, **attempts[0]})
    except NoYields:
        for changes in attempts[1:]:
            with contextlib.suppress(NoYields):
                return read_table(source, **{**options, **changes})
        raise
