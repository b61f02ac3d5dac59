"""Released module paths that have moved. Each still imports, and is the module that replaced it."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "cli.check_app": "cli.flags",
    "cli.model_app": "cli.flags",
    "cli.policy_app": "cli.flags",
    "cli.replicate_app": "cli.flags",
    "cli.sample_app": "cli.flags",
    "cli.study_app": "cli.flags",
    "cli.update_app": "cli.flags",
    "files": "runtime.files",
    "models.chart": "core.reparameterisation",
    "models.equilibrium": "core.equilibrium",
    "models.habitat.chart": "models.habitat.reparameterisation",
    "models.long_run_risks.chart": "models.long_run_risks.reparameterisation",
    "models.model": "core.model",
    "models.parameters": "core.parameters",
    "models.speculation.chart": "models.speculation.reparameterisation",
    "numerics.batching": "runtime.executor",
    "numerics.traces": "runtime.program_cache",
    "sampling.prior_files": "inference.prior_files",
    "store": "runtime.store",
    "studies.devices": "runtime.devices",
    "studies.parcels": "studies.pickling",
    "studies.progress": "runtime.progress",
    "studies.sampler": "studies.simulator",
    "studies.tracing": "studies.code_digest",
}

_PREFIX = "tsm_jax."


class Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever this entry holds once the module has run.
        new = MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + new)
