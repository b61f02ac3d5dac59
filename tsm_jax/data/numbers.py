"""Numbers and missing values as people write them."""

import math
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from tsm_jax.data.options import ReadingOptions, listed, setting
from tsm_jax.errors import InputError

_MISSING = re.compile(
    r"[-.…—]*|[:?*]|#?n[./]?[ad]\.?|#n/a .*|#n[/]?v|nc|nan|nat|null|none|nil|<na>|missing|\\n"
    r"|#(value!|div/0!|ref!|num!|null!|name\?)"
)
_SUFFIX = re.compile(r"\s*(%|bps?)$")
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(_bare(text)))


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text) or _possible_marks(_bare(text)))


def marked_units(text: str) -> str | None:
    """The units that a cell such as ``4.5%`` or ``450bp`` carries."""
    if text[-1:].isdigit() or not (match := _SUFFIX.search(text.lower().removesuffix(")"))):
        return None
    return "percent" if match[1] == "%" else "bp"


def _bare(text: str) -> str:
    """Without units, and with any minus sign in front."""
    text = text.lower().replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")") and text[1] not in "+-":
        return "-" + _SUFFIX.sub("", text[1:-1])
    text = _SUFFIX.sub("", text)
    return "-" + text[:-1] if text.endswith("-") else text


def _possible_marks(bare: str) -> str:
    return "".join(mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(bare))


class Notation:
    """How one table writes its numbers, learnt from its cells.

    ``1,234`` and ``1.234`` can each be read in two ways. Where values may be ``large``, the other
    cells must show the decimal mark; a rate in percent is never in the thousands.
    """

    def __init__(self, cells: Iterable[str], options: ReadingOptions, *, large: bool) -> None:
        self._large = large
        self._declared = {"point": ".", "comma": ",", None: ""}[options.decimal_mark]
        self._missing = {text.lower() for text in listed(options.missing)}
        self._codes = {float(text) for text in self._missing if _PLAIN.fullmatch(text)}
        texts = set(cells)
        self._has_points = any("." in text and is_number(text) for text in texts)
        self._shown = {"."}
        if any("," in text or text.count(".") > 1 for text in texts):
            self._shown = {_possible_marks(_bare(text)) for text in texts} & {".", ","}
        self.notices = [
            f"Numbers in brackets, such as {text!r}, were read as negative."
            for text in sorted(t for t in texts if t.startswith("(") and is_number(t))[:1]
        ]

    def column(self, name: str, cells: Iterable[tuple[int, str]]) -> Float[np.ndarray, " rows"]:
        """The ``(line, text)`` cells as numbers, with NaN where missing."""
        known: dict[str, float] = {}
        values = []
        for line, text in cells:
            if text not in known:
                try:
                    known[text] = self._number(text)
                except InputError as error:
                    message = f"Line {line}, column {name[:60]}: {text[:40]!r} {error}"
                    raise InputError(message) from None
            values.append(known[text])
        return np.array(values)

    def _number(self, text: str) -> float:
        if text.lower() in self._missing:
            return math.nan
        if "," not in self._shown and self._declared != "," and _PLAIN.fullmatch(text):
            value = float(text)
        elif is_missing(text):
            return math.nan
        else:
            bare = _bare(text)
            mark = self._mark(bare)
            value = float(re.sub(rf"[^\d{mark}e+-]", "", bare).replace(",", "."))
        if math.isinf(value):
            raise InputError("is too large to be a number.")
        return math.nan if value in self._codes else value

    def _mark(self, bare: str) -> str:
        possible = _possible_marks(bare)
        if not possible:
            raise InputError(
                f"is not a plain number. If it marks a gap, list it in {setting('missing')}."
            )
        if self._declared:
            if self._declared not in possible:
                raise InputError(f"does not have the declared decimal mark {self._declared!r}.")
            return self._declared
        if len(possible) == 1 or not ("," in bare or "." in bare):
            return possible[0]
        if self._large and len(self._shown) == 1:
            return next(iter(self._shown))
        if not self._large and ("." in bare or not self._has_points):
            return "." if "." in bare else ","
        raise InputError(
            f"is not a plain number: it may hold decimals or thousands. Set "
            f"{setting('decimal_mark')}."
        )
