"""What ``tsm official-demand`` asks of the library, and what it reports."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tsm_jax.cli.flags import OfficialDemandFlags
from tsm_jax.cli.output import Output, note
from tsm_jax.cli.parsing import expecting, pair
from tsm_jax.data.maturities import in_years
from tsm_jax.data.options import listed
from tsm_jax.data.series_reader import read_series_table
from tsm_jax.errors import InputError
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.official_demand import measures as checks
from tsm_jax.official_demand.estimation import Explanation
from tsm_jax.official_demand.result import OfficialDemand
from tsm_jax.report.posterior_tables import demand_report
from tsm_jax.runtime.files import (
    OVERWRITE_HINT,
    as_spreadsheet_text,
    require_writable_folder,
    write_new,
)
from tsm_jax.sampling.result import Posterior

_TABLES = (
    "coefficients",
    "parameters",
    "factor",
    "effects",
    "scenario",
    "counterfactual",
    "residual",
)


class Questions(NamedTuple):
    """The tables that the options ask for."""

    episodes: dict[str, Any]
    groups: dict[str, list[str]]
    scenario: dict[str, float]
    held: list[str] | None
    since: str | None
    variables: pd.DataFrame | None
    maturities: tuple[float, ...] | None
    level: float

    @classmethod
    def parse(cls, flags: OfficialDemandFlags) -> "Questions":
        tail_probabilities(flags.level)
        if flags.since is not None and flags.hold is None:
            raise InputError("--since applies only with --hold.")
        return cls(
            _by_name("--episode", flags.episode, _ends),
            _by_name("--group", flags.group, listed),
            _by_name("--scenario", flags.scenario, _number),
            None if flags.hold is None else listed(flags.hold),
            flags.since,
            None if flags.explain is None else _read(flags.explain),
            None if flags.maturities is None else in_years(flags.maturities),
            flags.level,
        )

    def checked(self, request: Explanation) -> "Questions":
        """With the defaults filled in. Mistakes are refused here, before minutes of sampling."""
        measures, frequency = request.measures, request.posterior.fit.data.frequency
        dates = pd.PeriodIndex(request.rows.index)
        if taken := self.groups.keys() & set(measures.columns):
            raise InputError(f"--group needs a new name, and {min(taken)} is a measure.")
        groups = {name: [name] for name in measures.columns} | self.groups
        episodes = self.episodes or {"sample": (dates[0], dates[-1])}
        checks.episode_changes(measures, frequency, episodes, groups)
        if self.scenario:
            checks.scenario_change(measures, self.scenario)
        if self.held is not None:
            checks.changes_since(measures, dates, frequency, self.held, self.since)
        if self.variables is not None:
            table = checks.checked_table(self.variables, frequency, "variables")
            checks.complete_rows(table, dates, "variables")
        return self._replace(episodes=episodes, groups=groups)

    def answers(self, demand: OfficialDemand) -> dict[str, pd.DataFrame]:
        years, level = self.maturities, self.level
        tables = {
            "coefficients": demand.coefficients(level),
            "parameters": demand.parameters(level),
            "factor": demand.factor(),
            "effects": demand.effects(self.episodes, years, groups=self.groups, level=level),
        }
        if self.scenario:
            tables["scenario"] = demand.scenario(self.scenario, years, level=level)
        if self.held is not None:
            paths = demand.counterfactual(self.held, years, since=self.since, level=level)
            tables["counterfactual"] = pd.DataFrame(
                paths.stack(["path", "maturity"], future_stack=True)
            )
        if self.variables is not None:
            tables["residual"] = demand.explain_residual(self.variables)
        return tables


def official_demand(flags: OfficialDemandFlags) -> Output:
    questions, out, overwrite = Questions.parse(flags), flags.out, flags.overwrite
    posterior = Posterior.load(flags.posterior_dir, classes=flags.classes)
    measures = _read(flags.file)
    if flags.measures is not None:
        measures = measures[checks.chosen(measures, listed(flags.measures))]
    request = Explanation.of(
        posterior, measures, seeded_key(flags.seed), not flags.latent, flags.lags
    )
    questions = questions.checked(request)
    require_writable_folder(out)
    if not overwrite and (taken := [n for n in _TABLES if (out / f"{n}.csv").exists()]):
        raise InputError(f"{out} already holds {taken[0]}.csv. {OVERWRITE_HINT}")
    demand = request.run(progress=True)
    tables = questions.answers(demand)
    rows = {name: _flat(table) for name, table in tables.items()}
    for name, table in rows.items():
        text = table.map(_as_text).to_csv(index=False, lineterminator="\n")
        write_new(out / f"{name}.csv", text.encode(), overwrite=overwrite)
    stale = [f"{n}.csv" for n in _TABLES if n not in rows and (out / f"{n}.csv").exists()]
    notes = [f"Left in {out} from an earlier run: {', '.join(stale)}."] if stale else []
    first, last, names = demand.dates[0], demand.dates[-1], list(demand.measures.columns)
    fields = {
        "measures": names,
        "start": str(first),
        "end": str(last),
        "observed": demand.observed,
        "level": questions.level,
        **{name: table.to_dict("records") for name, table in rows.items()},
        "warnings": [*demand.warnings, *notes],
        "out": str(out),
    }
    heading = (
        f"Demand {'observed' if demand.observed else 'latent'}, on {', '.join(names)}; {first} to "
        f"{last}; {100 * questions.level:g}% bands"
    )
    return Output(fields, demand_report(heading, tables), [*demand.warnings, *notes])


def _read(path: Path) -> pd.DataFrame:
    reading = read_series_table(path)
    for notice in reading.notices:
        note(f"Note: {notice}")
    return reading.frame


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    rows = table.reset_index()
    return rows.astype({"date": str}) if "date" in rows else rows


def _as_text(cell: Any) -> Any:
    return as_spreadsheet_text(cell) if isinstance(cell, str) else cell


def _by_name(option: str, settings: list[str] | None, parse: Callable[[str], Any]) -> dict:
    values = {}
    for setting in settings or []:
        name, text = pair(option, setting, str.rpartition)
        if name in values:
            raise InputError(f"{option} names {name} twice.")
        values[name] = parse(text)
    return values


def _ends(text: str) -> tuple[str, ...]:
    if text.count(":") != 1:
        raise InputError(f"--episode takes two dates, as in LSAP1=2009-03:2009-11, not {text!r}.")
    return tuple(text.split(":"))


def _number(text: str) -> float:
    with expecting("--scenario takes a number in the measure's units", text):
        return float(text)
