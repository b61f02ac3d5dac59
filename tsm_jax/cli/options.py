"""The arguments that several commands share. Nothing here imports JAX."""

import dataclasses
import enum
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypedDict

from typer import Argument, Option

from tsm_jax.errors import InputError


class ModelName(enum.StrEnum):
    HABITAT = "habitat"
    MULTIFACTOR_HABITAT = "multifactor-habitat"
    LONG_RUN_RISKS = "long-run-risks"
    SPECULATION = "speculation"
    AFFINE = "affine"
    ACM = "acm"
    SHADOW_RATE = "shadow-rate"


Maturities = Annotated[str | None, Option(help="Years or labels, such as 1,2,5 or 3m,10y.")]
Frequency = Annotated[str | None, Option(help="monthly, quarterly or annual.")]
FitFolder = Annotated[Path, Argument(help="A folder saved by `tsm fit`.")]
Seed = Annotated[int, Option(help="The same seed gives the same draws.")]
Folder = Annotated[Path, Option(help="The folder to save the result in.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a different result in --out.")]
Device = Annotated[str | None, Option(help="cpu or gpu; by default a GPU, if any.")]
FederalFunds = Annotated[
    Path | None,
    Option(
        help="FRED's FEDFUNDS, to set the one-month yield before 1982 as the New York Fed does."
    ),
]
SurveyFiles = Annotated[
    list[str] | None,
    Option(metavar="FILE[:A,B]", help="A table of survey forecasts, and any choice of columns."),
]
Parameters = Annotated[
    str,
    Option(help="The bands' parameters: corrected, fixed, or the saved bootstrap or posterior."),
]
ParamsFile = Annotated[Path | None, Option(help="A TOML file of values that replace the paper's.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter (2% is 0.02) or an option."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object, with rates as decimals.")]


@dataclasses.dataclass(frozen=True)
class ModelOptions:
    """A built-in model, and changes to the paper's values. ``build_model`` takes them."""

    model: Annotated[ModelName, Argument(metavar="MODEL", help=f"One of: {', '.join(ModelName)}.")]
    params: ParamsFile = None
    settings: Settings = None
    solver: Annotated[str | None, Option(help="Speculation: limit (default) or hierarchy.")] = None
    order: Annotated[int | None, Option(help="The hierarchy's top order; 40 by default.")] = None
    closure: Annotated[
        str | None, Option(help="The hierarchy's: last (default), zero or chebyshev.")
    ] = None
    errors: Annotated[
        str | None, Option(help="Pricing errors: independent, persistent or by-maturity.")
    ] = None


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """What a fit or a refit estimates, and by what objective."""

    fix: Annotated[
        list[str] | None, Option(metavar="A,B", help="Parameters to hold, besides the usual ones.")
    ] = None
    free: Annotated[
        list[str] | None, Option(metavar="A,B", help="Usually fixed parameters to estimate.")
    ] = None
    objective: Annotated[str | None, Option(help="likelihood, posterior or moments.")] = None
    preset: Annotated[
        str, Option(help="paper, recommended (the best for real yields) or anchored.")
    ] = "paper"
    anchors: Annotated[
        Path | None, Option(help="A TOML file of densities on what the model implies.")
    ] = None
    moments: Annotated[
        Path | None, Option(help="A TOML file of the moments to match, and their weights.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Return them as ``fit`` and ``Refit`` take them."""
        return {
            "fixed": names(self.fix),
            "free": names(self.free),
            "objective": self.objective,
            "preset": self.preset,
            "anchors": self.anchors or (),
            "moments": self.moments,
        }


class JobKeywords(TypedDict):
    seed: int
    out: Path
    overwrite: bool
    device: str | None
    progress: bool


class StudyKeywords(JobKeywords):
    batch_size: int | None
    client: str | None
    shard: tuple[int, int] | None


@dataclasses.dataclass(frozen=True)
class JobOptions:
    """Those of every long job."""

    out: Folder
    seed: Seed = 0
    overwrite: Overwrite = False
    device: Device = None

    def keywords(self) -> JobKeywords:
        return JobKeywords(
            seed=self.seed,
            out=self.out,
            overwrite=self.overwrite,
            device=self.device,
            progress=True,
        )


@dataclasses.dataclass(frozen=True)
class StudyOptions(JobOptions):
    """Those of every command that uses the study runner."""

    batch_size: Annotated[int | None, Option(help="The most replications in a saved batch.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")] = (
        None
    )
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Run one of N shares; I counts from 0 or from 1.")
    ] = None
    export: Annotated[
        Path | None, Option(help="Also write every draw to this .csv or .parquet file.")
    ] = None

    @property
    def local_device(self) -> str | None:
        """The driver of a cluster leaves this machine's GPU to the workers."""
        return self.device if self.scheduler is None else "cpu"

    def keywords(self) -> StudyKeywords:
        shard = None
        if self.shard is not None:
            if not (parts := re.fullmatch(r"(\d{1,9})/(\d{1,9})", self.shard.strip())):
                raise InputError(f"--shard takes I/N, such as 1/3, not {self.shard!r}.")
            shard = int(parts[1]), int(parts[2])
        return StudyKeywords(
            **super().keywords(), batch_size=self.batch_size, client=self.scheduler, shard=shard
        )


def names(groups: list[str] | None) -> list[str]:
    """Return the names given to an option that can be repeated, and that takes A,B."""
    return [name.strip() for group in groups or [] for name in group.split(",") if name.strip()]


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of each parameter that is a dataclass, as options of its own."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        n: p.annotation for n, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name in own
        for each in fields.get(name, {name: own[name]}).values()
    ]

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        built = {n: groups[n](**{field: given.pop(field) for field in fields[n]}) for n in groups}
        command(**built, **given)

    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_options
