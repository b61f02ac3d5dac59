"""Symbols and numbers as a journal prints them, in LaTeX."""

import math
import re
import unicodedata
from collections.abc import Mapping

from tsm_jax.core.parameters import Declaration
from tsm_jax.report.exports import latex_text

_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
# LaTeX has no command for the capitals that look Latin.
_CAPITALS = {
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Upsilon",
    "Phi",
    "Psi",
    "Omega",
}
_ACCENTS = {"\u0304": "bar", "\u0302": "hat", "\u0303": "tilde"}
_MOST_DECIMALS = 6


def parameter_label(declared: Mapping[str, Declaration], label: str) -> str:
    """Return a label such as ``shocks[1,0]`` as its symbol and unit. Entries count from one."""
    name, _, entry = label.rstrip("]").partition("[")
    if name not in declared:
        return latex_text(label)
    places = [str(int(place) + 1) for place in entry.split(",") if place.isdecimal()]
    symbol, unit = declared[name].symbol, declared[name].unit
    if symbol:
        base, _, below = symbol.partition("_")
        words = len(below) > 2 and below.isascii()
        below = rf"\mathrm{{{_math(below)}}}" if words else _math(below)
        subscript = ",".join(filter(None, [below, *places]))
        text = f"${_math(base)}" + (f"_{{{subscript}}}$" if subscript else "$")
    else:
        text = latex_text(name.replace("_", " ")) + (f"$_{{{','.join(places)}}}$" if places else "")
    return f"{text} ({latex_text(unit)})" if unit else text


def decimals_for(value: float, error: float) -> int:
    """Return the decimal places that give the error two digits, or else the value three."""
    for figure, digits in ((error, 2), (value, 3)):
        if math.isfinite(figure) and figure:
            return digits - 1 - math.floor(math.log10(abs(float(f"{figure:.{digits - 1}e}"))))
    return 0


def number(value: float, decimals: int) -> str:
    """Return a number to so many decimal places, with a power of ten if it is tiny or huge."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "$" + "-" * (value < 0) + r"\infty$"
    if value and (abs(value) >= 1e7 or (decimals > _MOST_DECIMALS and abs(value) < 1e-4)):
        power = math.floor(math.log10(abs(value)))
        return rf"${value / 10**power:.{min(max(decimals + power, 1), 5)}f}\times10^{{{power}}}$"
    return f"${value:z,.{min(max(decimals, 0), 2 * _MOST_DECIMALS)}f}$".replace(",", "{,}")


def _math(symbol: str) -> str:
    pieces: list[str] = []
    for sign in unicodedata.normalize("NFD", symbol):
        greek = _GREEK.fullmatch(unicodedata.name(sign, ""))
        if sign in _ACCENTS and pieces:
            pieces[-1] = rf"\{_ACCENTS[sign]}{{{pieces[-1]}}}"
        elif greek:
            name = greek[2].lower().replace("lamda", "lambda")
            name = name.title() if greek[1] == "CAPITAL" else name
            has_command = name in _CAPITALS or (name.islower() and name != "omicron")
            pieces.append(f"{{\\{name}}}" if has_command else name[0].replace("R", "P"))
        elif sign == "∞":
            pieces.append(r"{\infty}")
        else:
            plain = sign.isascii() and sign.isalnum()
            pieces.append(sign if plain else rf"\mbox{{{latex_text(sign)}}}")
    return "".join(pieces)
