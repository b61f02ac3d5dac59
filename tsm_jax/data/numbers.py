"""Numbers and missing values as people write them."""

import math
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from tsm_jax.data.options import ReadingOptions, listed, setting
from tsm_jax.errors import InputError

Column = Float[np.ndarray, " rows"]
Values = Float[np.ndarray, "rows m"]

_MISSING = re.compile(
    r"[-.…—]*|[:?*]|#?n[./]?[ad]\.?|#n/a .*|#n[/]?v|nc|nan|nat|null|none|<na>|missing|\\n"
    r"|#(value!|div/0!|ref!|num!|null!|name\?)"
)
_SUFFIX = re.compile(r"\s*(%|bps?)$")
_PLAIN = re.compile(r"-?\d{1,30}(?:\.\d+)?")
_NOT_PLAIN_LINE = re.compile(rf"^(?!{_PLAIN.pattern}$).*", re.MULTILINE)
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
    if not (match := _SUFFIX.search(text.lower().removesuffix(")"))):
        return None
    return "percent" if match[1] == "%" else "bp"


def require_plain_points(texts: Iterable[str]) -> None:
    """Refuse numbers whose every point could mark thousands, as it does beside semicolons."""
    marked = [text for text in texts if re.search(r"\d[.,]\d", text)]
    if marked and all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) for text in marked):
        raise InputError(
            f"Numbers such as {marked[0]} may hold decimals or thousands. Set "
            f"{setting('decimal_mark')}."
        )


def _bare(text: str) -> str:
    """Return the number's text without units, and with any minus sign in front."""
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
        self._codes = [float(text) for text in self._missing if _PLAIN.fullmatch(text)]
        texts = list(cells)
        whole = "\n".join(texts)
        self._has_points = any("." in text and is_number(text) for text in texts)
        self._shown = {"."}
        if "," in whole or re.search(r"\.\d{3}\.", whole):
            self._shown = {_possible_marks(_bare(text)) for text in set(texts)} & {".", ","}
        self.notices = [
            f"Numbers in brackets, such as {text!r}, were read as negative."
            for text in list(filter(is_number, re.findall(r"\(.*", whole)))[:1]
        ]

    def column(self, name: str, texts: list[str], lines: list[int]) -> Column:
        """The cells as numbers, with NaN where missing."""
        plain = "," not in self._shown and self._declared != ","
        unusual = _NOT_PLAIN_LINE.findall("\n".join(texts)) if plain else texts
        numbers = {}
        for text in dict.fromkeys(unusual):
            try:
                numbers[text] = self._number(text)
            except InputError as error:
                place = f"Line {lines[texts.index(text)]}, column {name[:60]}"
                raise InputError(f"{place}: {text[:40]!r} {error}") from None
        values = np.array([float(numbers.get(text, text)) for text in texts])
        return np.where(np.isin(values, self._codes), np.nan, values)

    def _number(self, text: str) -> float:
        if text.lower() in self._missing or is_missing(text):
            return math.nan
        bare = _bare(text)
        value = float(re.sub(rf"[^\d{self._mark(bare)}e+-]", "", bare).replace(",", "."))
        if math.isinf(value):
            raise InputError("is too large to be a number.")
        return value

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
