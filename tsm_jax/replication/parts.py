"""The declaration of a paper's replication, as parts that each run or fail on their own."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from tsm_jax.replication.workspace import Workspace


class UnavailableError(Exception):
    """The data that a part needs were not given."""


class Part(NamedTuple):
    """A table or figure of a paper. ``run`` records what it finds in the workspace."""

    title: str
    run: Callable[["Workspace"], None]


class Paper(NamedTuple):
    """A paper and its parts. ``left_out`` says what no data could reproduce, and why."""

    name: str
    model: str
    citation: str
    files: tuple[str, ...]
    parts: Mapping[str, Part]
    left_out: tuple[str, ...]
