"""A table for a paper: a plain `tabular` that needs no package, with every interval rounded outward."""

import math
import re
import unicodedata
from decimal import Decimal
from typing import Any

from exactchain.core.version import SCHEMA, VERSION
from exactchain.io.summary import Interval, Metric, Table, text

_DIGITS = 7
_MARKS = {"estimate": ("e", "estimate"), "confidence": ("c", r"95\% confidence")}
_ESCAPES = {sign: "\\" + sign for sign in "#$%&_{}"} | {sign: f"${sign}$" for sign in "<>|"}
_ESCAPES |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "[": "{[}", "*": "{*}", "±": r"$\pm$"}


def table(content: Table, study: str | None = None) -> str:
    width = max(len(content.header), 1)
    kinds = {cell.error.kind for line in content.cells for cell in line if isinstance(cell, Metric)}
    legend = ["Intervals are rounded outward, and proven unless marked"] if kinds - {"none"} else []
    legend += [f"$^{mark}$ {meaning}" for kind, (mark, meaning) in _MARKS.items() if kind in kinds]
    lines = [
        f"% exactchain {VERSION}, format {SCHEMA}" + (f", study {study}" if study else ""),
        rf"\begin{{tabular}}{{{'l' * width}}}",
        r"\hline",
        " & ".join(map(_escaped, content.header)) + r" \\",
        r"\hline",
        *(" & ".join(map(_cell, line)) + r" \\" for line in content.cells),
        r"\hline",
        *([rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {'; '.join(legend)}.}} \\"] if legend else []),
        r"\end{tabular}",
        *("% " + " ".join(note.split()) for note in content.notes),
    ]
    return "\n".join(lines) + "\n"


def _cell(cell: Any) -> str:
    if isinstance(cell, Interval):
        return f"${_interval(cell.ends(3))}$"
    if isinstance(cell, Metric):
        if cell.error.half_width is None or math.isinf(cell.value):
            return _cell(cell.value)
        mark = f"^{_MARKS[cell.error.kind][0]}" if cell.error.kind in _MARKS else ""
        return f"${_interval(cell.ends(_digits(cell)))}{mark}$"
    if isinstance(cell, float):
        return f"${_number(Decimal(f'{cell:.{_DIGITS}g}'))}$"
    return "--" if cell is None else _escaped(text(cell))


def _digits(metric: Metric) -> int:
    """Enough to show the first two digits of the half-width, and no more than a reader wants."""
    width = metric.error.half_width
    if not width or not metric.value or math.isinf(width):
        return _DIGITS
    return min(max(Decimal(metric.value).adjusted() - Decimal(width).adjusted() + 2, 2), _DIGITS)


def _interval(ends: tuple[Decimal, Decimal]) -> str:
    return f"[{_number(ends[0])}, {_number(ends[1])}]"


def _number(number: Decimal) -> str:
    if number.is_infinite():
        return r"\infty" if number > 0 else r"-\infty"
    if not number or -4 <= number.adjusted() < _DIGITS:
        return f"{number:f}" if number else "0"
    return rf"{number.scaleb(-number.adjusted()):f} \times 10^{{{number.adjusted()}}}"


def _escaped(words: str) -> str:
    def escape(sign: str) -> str:
        greek = re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(sign, ""))
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$" if greek else _ESCAPES.get(sign, sign)

    return "".join(map(escape, " ".join(words.split())))
