"""Describe what programs can rely on: names, signatures, flags and JSON keys.

To record a release, run this file with that release on the path:
``python tests/released/surface.py tests/released/COMMIT.json``.
Add to the commands and classes below, and change none: the earlier records are keyed by them.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import pkgutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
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
    "decompose fit",
    "decompose fit --data yields.csv --filtered --out premia.csv",
    "states fit",
    "forecast fit --horizon 3",
    "responses fit --horizon 3",
    "scenario fit --horizon 3 --given 10y@2=3%",
    "compare fit narrow --no-check",
    "doctor --models none",
    "data download fred:TREAST --offline --cache downloads --out data",
)
# These follow the others, in the same folder.
SLOW_COMMANDS = (
    "solve acm",
    "solve affine",
    "solve shadow-rate",
    "check fit --samples 100",
    "profile fit --of rho --grid -0.2:0.2:3",
    "decompose fit --data daily.csv --every-date",
    "responses fit --horizon 3 --shares --bands bootstrap",
    "backtest habitat yields.csv --first 2011-08 --horizons 1 --starts 1 --out backtest",
    "official-demand fit official.csv --measures foreign_share,fed_share --lags 2 "
    "--episode QE=2009-03:2011-11 --scenario fed_share=-0.05 --latent --out tables",
    "simulate acm --periods 143 --out curve.csv",
    "fit acm curve.csv --out regressions",
)

# The classes that programs meet without importing them, each under a way to get one.
RETURNED = {
    "ACM.solve()": "models.acm.equilibrium:ACMEquilibrium",
    "Affine.solve()": "models.affine.equilibrium:AffineEquilibrium",
    "Affine.solve().loadings()": "core.bonds:Loadings",
    "type(Affine.solve().physical)": "core.bonds:MonthlyFactors",
    "Bootstrap.bands()": "inference.bands:Bands",
    "Equilibrium.observe()": "core.equilibrium:Observed",
    "Fit.check()": "evaluation.check:Check",
    "Fit.every_date()": "inference.updating:EveryDate",
    "type(Fit.matching)": "inference.matching:Matching",
    "Fit.profile()": "evaluation.profile:Profile",
    "Habitat.solve()": "models.habitat.equilibrium:HabitatEquilibrium",
    "Habitat.solve().loadings()": "models.habitat.equilibrium:Loadings",
    "LongRunRisks.solve()": "models.long_run_risks.equilibrium:LongRunRisksEquilibrium",
    "LongRunRisks.solve().discount_factor()": "models.long_run_risks.wealth:DiscountFactor",
    "LongRunRisks.solve().loadings()": "models.long_run_risks.equilibrium:Loadings",
    "LongRunRisks.solve().simulate_economy()": "models.long_run_risks.simulation:Economy",
    "type(Posterior.settings)": "sampling.request:Settings",
    "type(Replication.parts[0])": "replication.result:PartResult",
    "ShadowRate.solve()": "models.shadow_rate.equilibrium:ShadowRateEquilibrium",
    "Speculation.solve()": "models.speculation.equilibrium:SpeculationEquilibrium",
    "Speculation.solve().hierarchy()": "models.speculation.orders:Hierarchy",
    "Speculation.solve().loadings()": "models.speculation.equilibrium:Loadings",
    "Speculation.solve().simulate_crowd()": "models.speculation.market:Crowd",
    "Speculation.solve().trading()": "models.speculation.market:Trading",
    "TwoCountries.match()": "models.long_run_risks.matching:Match",
    "TwoCountries.simulate()": "models.long_run_risks.countries:World",
}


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
    """Everything in the API, and the classes that it returns."""
    found = {name: getattr(tsm_jax, name) for name in tsm_jax.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            del found[name]
            found |= {f"{name}.{entry}": getattr(module, entry) for entry in module.__all__}
    return found | {way: pkgutil.resolve_name(f"tsm_jax.{at}") for way, at in RETURNED.items()}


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


def write_inputs():
    """The files that no command writes, with made-up numbers."""
    shares = 0.15 + np.random.default_rng(0).normal(0.001, 0.003, (143, 2)).cumsum(axis=0)
    dates = pd.period_range("2000-01", periods=143, freq="M", name="date")
    pd.DataFrame(shares, dates, ["foreign_share", "fed_share"]).to_csv("official.csv")
    days = pd.bdate_range("2010-01-01", "2011-11-30", name="date")
    yields = 3 + np.random.default_rng(1).normal(0, 0.02, (len(days), 8)).cumsum(axis=0)
    labels = [f"{years}y" for years in (2, 3, 4, 5, 7, 10, 15, 20)]
    pd.DataFrame(yields, days, labels).to_csv("daily.csv")
    Path("downloads").mkdir()
    Path("downloads/TREAST.csv").write_text(
        "observation_date,TREAST\n2001-01-01,500\n2001-02-01,510\n2001-03-01,520\n"
    )


def json_keys(command):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([*command.split(), "--json"])
    return sorted(json.loads(printed.getvalue()))


if __name__ == "__main__":
    record = {"signatures": signatures(), "modules": modules(), "flags": flags()}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        record["json_keys"] = {each: json_keys(each) for each in (*COMMANDS, *SLOW_COMMANDS)}
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in record.items()
    )
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n")
