"""Describe what programs can rely on: names, signatures, flags and JSON keys.

To record a release, run this file with that release on the path:
``python tests/released/surface.py tests/released/COMMIT.json``.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import typer.main

import tsm_jax
from tsm_jax.cli.app import app, main

# Each may use what an earlier one wrote.
COMMANDS = (
    "solve habitat",
    "solve long-run-risks",
    "solve speculation",
    "simulate long-run-risks --periods 60 --out quarterly.csv",
    "simulate habitat --periods 143 --out yields.csv",
    "data show yields.csv",
    "solve habitat --data yields.csv",
    "fit habitat yields.csv --out fit",
    "fit habitat yields.csv --fix rho --objective likelihood --out narrow",
    "bootstrap fit -n 8 --correct kappa_r --out fit",
    "lrtest narrow fit -n 8 --out test",
    "montecarlo habitat -n 8 --periods 143 --out study",
    "montecarlo habitat -n 8 --periods 143 --statistic refit --out refits",
    "sample fit --sampler metropolis --draws 20 --warmup 20 --chains 2 --out fit",
    "report study",
    "replicate long-run-risks --only figure-4 --out paper",
)


def arguments(function):
    """The name, kind and default of each argument."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []

    def default(value):
        plain = isinstance(value, int | float | str | tuple | None)
        return repr(value) if plain else "required" if value is inspect.Parameter.empty else "given"

    return [[p.name, p.kind.name, default(p.default)] for p in listed if p.name != "self"]


def public_objects():
    """Everything in the API, and the equilibria that the built-in models return."""
    found = {name: getattr(tsm_jax, name) for name in tsm_jax.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            del found[name]
            found |= {f"{name}.{entry}": getattr(module, entry) for entry in module.__all__}
    for model in (tsm_jax.Habitat, tsm_jax.LongRunRisks, tsm_jax.Speculation):
        package = sys.modules[model.__module__]
        found[f"{model.__name__}.solve()"] = getattr(package, f"{model.__name__}Equilibrium")
    return found


def signatures():
    found = {}
    for name, value in public_objects().items():
        found[name] = arguments(value) if callable(value) else []
        if isinstance(value, enum.EnumType):
            found |= {f"{name}.{member.name}={member.value}": [] for member in value}
        elif inspect.isclass(value):
            inherited = set(dir(Exception)) | set(dir(tuple))
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for member in {*dir(value), *(field.name for field in fields)} - inherited:
                if not member.startswith("_"):
                    method = getattr(value, member, None)
                    found[f"{name}.{member}"] = arguments(method) if callable(method) else []
    return dict(sorted(found.items()))


def modules():
    """Each module's path, with the public objects that it defines."""
    root, objects = Path(tsm_jax.__file__).parent, public_objects().values()
    paths = (path.relative_to(root.parent).with_suffix("") for path in sorted(root.rglob("*.py")))
    names = (".".join(path.parts).removesuffix(".__init__") for path in paths)
    return {
        name: sorted({o.__name__ for o in objects if getattr(o, "__module__", "") == name})
        for name in names
    }


def flags(command=None, name="tsm"):
    command = command or typer.main.get_command(app)
    found = {name: {" ".join(p.opts): [p.required, str(p.default)] for p in command.params}}
    for word, each in getattr(command, "commands", {}).items():
        found |= flags(each, f"{name} {word}")
    return found


def json_keys(command):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([*command.split(), "--json"])
    return sorted(json.loads(printed.getvalue()))


if __name__ == "__main__":
    record = {"signatures": signatures(), "modules": modules(), "flags": flags()}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        record["json_keys"] = {command: json_keys(command) for command in COMMANDS}
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in record.items()
    )
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n")
