"""What kind of rate a curve holds, from its columns, its titles and its publisher's habits."""

import re
from collections.abc import Collection
from typing import NamedTuple

from tsm_jax.data.labels import Kind, Label
from tsm_jax.data.options import ReadingOptions, setting
from tsm_jax.data.table import Table

BUNDESBANK_DOUBT = "The Bundesbank's yields appear to be annually compounded"

_IN_TITLES: dict[Kind, str] = {
    "zero": r"\b(zeros?|spot)\b",
    "par": r"^(par|ytm)$|\bpar\W+(yield|curve|rate|coupon)|constant\W+maturit|yields? to maturity"
    r"|redemption yield|with annual coupon|mit jährlichen kupon",
    "forward": r"\b(forwards?|fwds?)\b",
}
_OTHER = re.compile(
    r"\b(break\W?evens?|spreads?|differentials?|premi(a|ums?)|volatilit\w+|excess returns?"
    r"|inflation(?!\W*(index|link|protect|adjust|report|target)))\b"
)
_IN_PASSING = re.compile(  # A title that names yields as well, or a remark.
    r"\byields?\b(?!\W+(curve )?(spread|differential|volatilit))|^(?!.*between).*( and |&)"
    r"|\b(notes?|sources?|not|net of|adjusted)\b|^(\S+\s+){15}"
)
_JAPAN_TITLE = re.compile(r"国債金利情報|^jgbcme?(_all)?(\W|$)", re.IGNORECASE)
_JAPAN_YEARS = *range(1, 11), 15, 20, 25, 30, 40


class Quoting(NamedTuple):
    """How a curve is quoted, as far as the file or the user tells."""

    kind: Kind | None
    labelled: bool = False  # The user or the columns' own names give the kind, not just a title.
    units: str | None = None  # Those that the publisher is known to use.
    coupons: str = "semiannual"  # Of par bonds.
    compounding_doubt: str | None = None


def other_figures(
    table: Table, columns: Collection[int], titles: list[str], options: ReadingOptions
) -> tuple[bool, list[str]]:
    """Return whether a title says that the columns hold inflation or the like, and a notice."""
    texts = {title: title.lower().replace("_", " ") for title in titles + table.notes}
    found = [title for title, text in texts.items() if _OTHER.search(text)]
    if not found or options.kind is not None:
        return False, []
    rows = [table.header, *(cells for _, cells in table.headings if sum(map(bool, cells)) > 2)]
    rest = set(table.numeric_columns).difference(columns)
    names = " ; ".join(cell for row in rows for index, cell in enumerate(row) if index in rest)
    if _OTHER.search(names.lower().replace("_", " ")):  # The title speaks of those columns.
        return False, []
    plain = [title for title in found if not _IN_PASSING.search(texts[title])]
    return bool(plain), [
        f"The file says {(plain or found)[0][:120]!r}, so these may not be bond yields. If they "
        f"are, set {setting('kind', choices=False)} to 'zero' or 'par'."
    ]


def find_quoting(
    table: Table, chosen: dict[int, Label], titles: list[str], options: ReadingOptions
) -> tuple[Quoting, list[str]]:
    """Return how the chosen columns are quoted, and any doubts."""
    names, labels = list(map(table.name, chosen)), chosen.values()
    coded = all(label.coded for label in labels)
    other, notices = (False, []) if coded else other_figures(table, chosen, titles, options)
    kind = "other" if other else next(filter(None, (label.kind for label in labels)), None)
    titles = titles + table.notes
    texts = [title.lower().replace("_", " ") for title in titles]
    titled = [k for k, words in _IN_TITLES.items() if any(re.search(words, t) for t in texts)]
    if kind == "par" and titled == ["zero"] and all(map(_is_only_a_swap, labels)):
        kind = "zero"
        notices.append("The swap rates were taken as zero-coupon rates, as the file says they are.")
    if kind is None and "zero" in titled and len(titled) > 1:
        notices.append(
            f"The file's titles mention {' and '.join(titled)} rates. Check that the columns read "
            "are zero-coupon yields."
        )
    japan = "zero" not in titled and _is_japan(names, titles)
    if kind is None and (japan or _is_treasury(names)):
        quoting = Quoting("par", units="percent")
        if japan:
            notices.append(
                "This looks like a file of Japan's Ministry of Finance, which publishes "
                "semiannual constant-maturity yields."
            )
    else:
        quoting = Quoting(kind or next(iter(titled), None), labelled=kind is not None)
    if any(label.family.startswith("bundesbank") for label in labels):
        quoting = quoting._replace(coupons="annual", compounding_doubt=BUNDESBANK_DOUBT)
    if options.kind is None:
        return quoting, notices
    overruled = quoting.kind not in (None, options.kind) and quoting.labelled
    notice = f"The columns are named as {quoting.kind!r}, but were read as {options.kind!r}, as set"
    notices = [f"{notice} by {setting('kind', choices=False)}."] if overruled else []
    return quoting._replace(kind=options.kind, labelled=True), notices


def _is_only_a_swap(label: Label) -> bool:
    """Return whether the label says swap but not par. A zero-coupon swap is no par rate."""
    return "swap" in label.family and not re.search(r"\bpar\b", label.family)


def _is_treasury(names: list[str]) -> bool:
    """Recognise the US Treasury's header, since its files do not say that they hold par yields."""
    spelt_so = len(names) > 1 and all(re.fullmatch(r"\d+ (Mo|Yr|YR)", name) for name in names)
    return spelt_so or {"3 mo", "10 yr"} <= {name.lower() for name in names}


def _is_japan(names: list[str], titles: list[str]) -> bool:
    """Recognise the par yields of Japan's Ministry of Finance, by title, file name or header."""
    headers = [[f"{years}{unit}" for years in _JAPAN_YEARS] for unit in "Y年"]
    english = "(Unit : %)" in titles and any(t.startswith("Interest Rate") for t in titles)
    return names in headers or english or any(map(_JAPAN_TITLE.search, titles))
