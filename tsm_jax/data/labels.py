"""What a column's name, or a table's title, says about its yields."""

import functools
import re
from typing import Literal, NamedTuple

from tsm_jax.data.maturities import LONGEST, from_label

Kind = Literal["zero", "par", "forward", "discount", "other"]

DATE_HEADER = re.compile(
    r"(.*[\W_])?(dates?|datum|fecha)([\W_].*)?|time.*|period|month|quarter|year", re.IGNORECASE
)
DISCOUNT_WORDS = (
    r"discount ?(factor|function|curve)s?|(zero|zcb|zero.coupon)( bonds?)? prices?|diskontfaktor\w*"
)
UNITS_A_YEAR = {"years": 1, "months": 12, "weeks": 52, "days": 365, "business_days": 252}


class Label(NamedTuple):
    """A maturity in a column's name. Columns of one curve share a ``family``: their other words."""

    years: float
    family: str = ""
    kind: Kind | None = None
    units: str | None = None
    coded: bool = False  # One of a publisher's own codes.
    days: float = 0  # The calendar days, if the name counts days or weeks.


_BUNDESBANK = r"bbsis\.\w\.i\.{}\.[\w.]*\.r{}\.[\w.]*(?<!flags)"
_CODES: list[tuple[str, float, Kind, str, str]] = [  # With the count a year, and the family.
    (r"sveny(\d\d)", 1, "zero", "percent", "sveny"),  # Federal Reserve.
    (r"tipsy(\d\d)", 1, "zero", "percent", "tipsy"),
    (r"svenpy(\d\d)", 1, "par", "percent", "svenpy"),
    (r"tipspy(\d\d)", 1, "par", "percent", "tipspy"),
    (r"svenf(\d\d)", 1, "forward", "percent", "svenf"),
    (r"tipsf(\d\d)", 1, "forward", "percent", "tipsf"),
    (r"bkeven(\d\d)", 1, "other", "percent", "bkeven"),
    (r"(?:h15/h15/)?riflgfcm(\d\d)_n\.\w+", 12, "par", "percent", "h15"),
    (r"(?:h15/h15/)?riflgfcy(\d\d)_n\.\w+", 1, "par", "percent", "h15"),
    (r"d?gs(\d)mo?", 12, "par", "percent", "dgs"),  # FRED.
    (r"d?gs(\d\d?)", 1, "par", "percent", "dgs"),
    (r"d?fii(\d\d?)", 1, "par", "percent", "dfii"),
    (r"zc(\d{2,3}[05])yr", 100, "zero", "decimal", "zc"),  # Bank of Canada.
    (r"fzcy(\d+)d", 100, "zero", "percent", "fzcy"),  # Reserve Bank of Australia; D is daily.
    (r"fzcf(\d+)d", 100, "forward", "percent", "fzcf"),
    (r"fzcd(\d+)d", 100, "discount", "decimal", "fzcd"),
    (_BUNDESBANK.format("zst", r"(\d\d)xx"), 1, "zero", "percent", "bundesbank zst"),
    (_BUNDESBANK.format("zst", r"(\d\d5)x"), 10, "zero", "percent", "bundesbank zst"),
    (_BUNDESBANK.format("zar", r"(\d\d)xx"), 1, "par", "percent", "bundesbank zar"),
    (_BUNDESBANK.format("zar", r"(\d\d5)x"), 10, "par", "percent", "bundesbank zar"),
]
_ECB = re.compile(r"(.*[. ])?(sr|py|if)_(?=\d)(?:(\d+)y)?(?:(\d+)m)?\)?")
_ECB_KINDS: dict[str, Kind] = {"sr": "zero", "py": "par", "if": "forward"}
_BUSINESS = r"(?:business|working|trading)[\s_-]*days?|dias[ _][úu]teis|jours ouvr[ée]s|bdays|du"
_A_YEAR = {
    r"y|yrs?|years?|j|jahre?|a|ans?|a[ñn]os?|ann[io]|jaar|år|年": 1,
    r"m|mos?|mths?|mon|months?|monate?|mois|mes|meses|mes[ei]|maand(?:en)?|[ヶか个個]?月": 12,
    r"w|wks?|weeks?": 52,
    r"d|(?:calendar[\s_-]*)?days?": 365,
    rf"bd|{_BUSINESS}": 252,
}
_DAYS_EACH = {52: 7, 365: 1, 252: 365 / 252}
_NUMBER = r"(?<!\d)(?<![\d\s_][.,])(\d+(?:[.,]\d+)?)"
_TERM = re.compile(rf"{_NUMBER}[\s_-]*({'|'.join(_A_YEAR)})(?![a-zà-ÿ])")
_UNIT_FIRST = re.compile(r"(?<![a-z])(year|yr|month)s?[\s_-]*(\d+(?:\.\d+)?)(?!\d)")
_LETTER_FIRST = re.compile(r"([my])_?(\d+)")
_NUMBERED = re.compile(rf"(\D*?){_NUMBER}(\D*)")
_KINDS: dict[Kind, str] = {
    "discount": rf"{DISCOUNT_WORDS}|^df$",
    "other": r"premi(um|a)|tp|spreads?|break ?even|expect\w+|changes?|returns?|vol\w*|prices?"
    r"|discount|inflation(?! (indexed|linked|protected))",
    "forward": r"forwards?|fwds?",
    "zero": r"zeros?|spot|zc",
    "par": r"par|constant maturit\w+|cmt|swaps?|ytm|to maturity|redemption"
    r"|with annual coupons?|mit jährlichen kupon\w*",
}
_UNITS = {
    "percent": r"%|(?<![a-z])(per ?cent(age)?|pct|pcpa|prozent)(?![a-z])",
    "bp": r"(?<![a-z])(bps?|basis points?)(?![a-z])",
    "decimal": r"(?<![a-z])(in|as) decimals?\b(?! places)|\(decimals?\)|^decimals?$",
}
_YIELD_WORDS = re.compile(r"\b(yields?|yld|rates?|rendite|rendement|taux|maturity|tenor|[xyr])\b")
_UNIT = rf"years|months|weeks|days|(?!du\b.{{2}})(?:{_BUSINESS})"  # "Du" is also a French word.
_MATURITY_UNIT = re.compile(
    rf"(?:maturit|tenor|term|horizon)[a-z]*[\W_]+(?:in[\W_]+)?({_UNIT})\b"
    rf"|^({_UNIT})(?: ?:$|[\W_]+to[\W_]+maturity)",
    re.IGNORECASE,
)


@functools.lru_cache(maxsize=1 << 14)
def read_label(name: str, unit: str | None = None) -> Label | None:
    """The maturity in a name. A number with no unit of its own counts only if ``unit`` is given."""
    if not unit and not name.strip("-.0123456789"):  # Most cells are numbers; be quick with them.
        return None
    if (years := from_label(name)) is not None:
        return Label(years)
    text = re.sub(r"\b\d(\.\d+)?e[+-]\d\d$", lambda x: f"{float(x[0]):.10g}", name.lower())
    text = _without_thousands(text, unit)
    label = _coded(text) or _worded(text, unit)
    if label is None and unit and (match := _NUMBERED.fullmatch(text)):
        label = _described([(match[2], UNITS_A_YEAR[unit])], f"{match[1]} {match[3]}")
    return label if label and 0 < label.years <= LONGEST else None


def _without_thousands(text: str, unit: str | None) -> str:
    """Drop the separator in 1,825 or 1.825 days, since nobody counts thousandths of a day."""
    bare = r"|\D*$" if unit and unit.endswith("days") else ""
    days = rf"(?=[\s_-]*(b?d|days?|{_BUSINESS})(?![a-z]){bare})"
    first = r"(?<![\d.,])([1-9]\d?)[.,'’]|^([1-9]\d?) "  # A space elsewhere may part two numbers.
    return re.sub(rf"(?:{first})(\d{{3}}){days}", r"\1\2\3", text)


def read_labels(header: list[str], unit: str | None) -> dict[int, Label]:
    """The labels by position. ``y10`` may be any yield, but beside ``m3`` it is ten years."""
    lettered = {
        i: m for i, name in enumerate(header) if (m := _LETTER_FIRST.fullmatch(name.lower()))
    }
    labels = {i: label for i, name in enumerate(header) if (label := read_label(name, unit))}
    if {match[1] for match in lettered.values()} == {"m", "y"}:
        labels |= {i: Label(int(m[2]) / (12 if m[1] == "m" else 1)) for i, m in lettered.items()}
    return dict(sorted(labels.items()))


def doubtful_codes(names: dict[int, str]) -> set[int]:
    """Return, by position, the labels in a row that may only look like maturities.

    ``P1D`` or ``P1M`` throughout a row is the spacing of the dates. The D that ends every code in
    a row, as in ``XY100D``, may stand for daily data as well as for days.
    """
    texts = {name.lower() for name in names.values()}
    if len(texts) == 1 and re.fullmatch(r"p(1[dwmy]|7d|[36]m)", min(texts)):
        return set(names)
    labels = [read_label(name) for name in names.values()]
    vague = all(label and not label.coded and not _is_just_a_yield(label) for label in labels)
    daily = all(re.fullmatch(r"\S*[a-z][._-]?\d+d", text) for text in texts)
    return set(names) if vague and daily else set()


def _is_just_a_yield(label: Label) -> bool:
    return label.family == "p" or ("zc" not in label.family and names_yields(label))


def _coded(text: str) -> Label | None:
    for pattern, a_year, kind, units, family in _CODES:
        if match := re.fullmatch(pattern, text):
            return Label(int(match[1]) / a_year, family, kind, units, coded=True)
    if match := _ECB.fullmatch(text):
        years = int(match[3] or 0) + int(match[4] or 0) / 12
        key = "".join((match[1] or "").rpartition("(")[2:])  # A title may come before the key.
        return Label(years, key + match[2], _ECB_KINDS[match[2]], "percent", coded=True)
    return None


def _worded(text: str, unit: str | None) -> Label | None:
    matches = list(_TERM.finditer(text))
    terms = [(match[1], match[2]) for match in matches]
    if not matches:
        matches = list(_UNIT_FIRST.finditer(text))
        terms = [(match[2], match[1]) for match in matches]
    counts = [next(n for p, n in _A_YEAR.items() if re.fullmatch(p, word)) for _, word in terms]
    if unit == "business_days" and counts == [365] and "calendar" not in text:
        counts = [252]
    compound = counts == [1, 12] and not text[matches[0].end() : matches[1].start()].strip()
    if len(terms) != 1 and not compound:
        return None
    before, after = text[: matches[0].start()], text[matches[-1].end() :]
    if re.search(r"(?<![a-z\d])\d+\s*(-|–|to|/|_|x)\s*$|^\.$", before):  # A range or a fraction.
        return None
    numbers = [number for number, _ in terms]
    return _described(list(zip(numbers, counts, strict=True)), f"{before} {after}")


def _described(terms: list[tuple[str, int]], rest: str) -> Label:
    """The label for these numbers, each with its units in a year, and the name's other words."""
    years = sum(float(number.replace(",", ".")) / a_year for number, a_year in terms)
    days = round(years * terms[0][1] * _DAYS_EACH.get(terms[0][1], 0), 6)
    family = " ".join(re.findall(r"[^\W_]+", re.sub("|".join(_UNITS.values()), " ", rest)))
    return Label(years, family, kind_in(family), units_in([rest]), days=days)


def kind_in(words: str) -> Kind | None:
    return next(
        (kind for kind, names in _KINDS.items() if re.search(rf"\b({names})\b", words)), None
    )


def names_yields(label: Label) -> bool:
    """Whether the name says that the column holds yields, or has no words that could deny it."""
    return not label.family or label.kind is not None or bool(_YIELD_WORDS.search(label.family))


def units_in(texts: list[str]) -> str | None:
    """The units that the texts name, if they name just one."""
    texts = [text.lower() for text in texts]
    named = [units for units, words in _UNITS.items() if any(re.search(words, t) for t in texts)]
    return named[0] if len(named) == 1 else None


def maturity_unit_in(texts: list[str]) -> str | None:
    """The unit, such as ``years``, in the first text like "Maturity (years)" or "years:"."""
    match = next(filter(None, map(_MATURITY_UNIT.search, texts)), None)
    unit = match and (match[1] or match[2]).lower()
    return unit and (unit if unit in UNITS_A_YEAR else "business_days")


def names_maturities(name: str) -> bool:
    """Whether a column with this name holds maturities."""
    words = r"maturit|tenor|^term\b|horizon|laufzeit|^(tau|ttm)$"
    return bool(re.search(words, name, re.IGNORECASE) or unit_of_column(name))


def unit_of_column(name: str) -> str | None:
    """The unit of a column of maturities with a name such as "months" or "Tenor (years)"."""
    return maturity_unit_in([name, f"{name}:"])
