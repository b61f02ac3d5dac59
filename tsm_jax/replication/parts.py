"""How a paper's replication is declared: as parts that run, or fail, one by one."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from tsm_jax.replication.workspace import Workspace


class UnavailableError(Exception):
    """The data that a part needs were not given."""


@dataclasses.dataclass
class Findings:
    """What a part found. Tables and figures are keyed by their captions.

    A caption's words before the colon name the table's files, so they are unique in a paper.
    """

    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    figures: dict[str, Figure] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    left_out: list[str] = dataclasses.field(default_factory=list)


class Part(NamedTuple):
    title: str
    run: Callable[["Workspace"], Findings]


class Paper(NamedTuple):
    """``left_out`` is what no data folder can supply, with the reason."""

    name: str
    model: str
    citation: str
    files: tuple[str, ...]
    parts: Mapping[str, Part]
    left_out: tuple[str, ...]
