"""What ``tsm doctor`` reports."""

import pandas as pd
from rich.console import Group, RenderableType
from rich.text import Text

from tsm_jax.cli.flags import DoctorFlags
from tsm_jax.cli.output import Output, note
from tsm_jax.cli.parsing import names
from tsm_jax.evaluation.doctor import Trial, chosen_models, kinds_to_compare, run_trials, versions
from tsm_jax.report.tables import labelled_table
from tsm_jax.runtime.cores import count_cores
from tsm_jax.runtime.devices import find_devices


def doctor(flags: DoctorFlags) -> Output:
    models, kinds, installed = chosen_models(names(flags.models)), kinds_to_compare(), versions()
    devices = find_devices("cpu")[:1] + [each for kind in kinds[1:] for each in find_devices(kind)]
    listed = [
        {
            "name": str(device),
            "kind": device.device_kind,
            "bytes": (device.memory_stats() or {}).get("bytes_limit"),
        }
        for device in devices
    ]
    trials: list[Trial] = []
    for name, model in models.items():
        note(f"Running the {name} model. Most of the wait is compilation.")
        trials += run_trials(name, model, kinds)

    lines = [f"{name}: {version}" for name, version in installed.items()]
    lines.append(f"Device {devices[0]}: {count_cores()} cores")
    lines += [f"Device {each['name']}: {each['kind']}" for each in listed[1:]]
    shown: list[RenderableType] = [Text("\n".join(lines))]
    if trials:
        table = pd.DataFrame(trials).set_index(["model", "job", "device"]).drop(columns="problem")
        shown.append(labelled_table(table.dropna(axis=1, how="all")))
    problems = [f"{t.model} {t.job} on {t.device}: {t.problem}" for t in trials if t.problem]
    if len(devices) == 1:
        shown.append(Text("JAX sees no GPU, so no answers were compared. See docs/gpu.md."))
    elif trials and not problems:
        shown.append(Text("Every device agrees with the CPU."))
    fields = {
        "versions": installed,
        "devices": listed,
        "cores": count_cores(),
        "trials": [trial._asdict() for trial in trials],
        "problems": problems,
    }
    return Output(fields, Group(*shown), failure=" ".join(problems) or None)
