"""A table for a paper: a plain `tabular` that needs no package, with every interval rounded outward."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

from exactchain.core.version import SCHEMA, VERSION
from exactchain.io.summary import Interval, Metric, Table, text

_DIGITS = 7
_RULE, _END = "\\hline\n", " \\\\\n"
_MARKS = {"estimate": ("e", "estimate"), "confidence": ("c", r"95\% confidence")}
_ESCAPES = {sign: "\\" + sign for sign in "#$%&_{}"} | {sign: f"${sign}$" for sign in "<>|"}
_ESCAPES |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "[": "{[}", "*": "{*}", "±": r"$\pm$"}


def table(content: Table, study: str | None = None) -> str:
    return "".join(lines(content.header, content.cells, content.notes, study))


def lines(
    header: Sequence[str], cells: Iterable[Sequence[Any]], notes: Iterable[str], study: str | None = None
) -> Iterator[str]:
    """The table a line at a time, in one pass over `cells`."""
    width = max(len(header), 1)
    yield f"% exactchain {VERSION}, format {SCHEMA}" + (f", study {study}\n" if study else "\n")
    yield f"\\begin{{tabular}}{{{'l' * width}}}\n{_RULE}"
    yield " & ".join(map(_escaped, header)) + _END + _RULE
    kinds: set[str] = set()
    for line in cells:
        kinds.update(cell.error.kind for cell in line if isinstance(cell, Metric))
        yield " & ".join(map(_cell, line)) + _END
    yield _RULE
    legend = ["Intervals are rounded outward, and proven unless marked"] if kinds - {"none"} else []
    legend += [f"$^{mark}$ {meaning}" for kind, (mark, meaning) in _MARKS.items() if kind in kinds]
    if legend:
        yield rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {'; '.join(legend)}.}}" + _END
    yield "\\end{tabular}\n"
    yield from (f"% {' '.join(note.split())}\n" for note in notes)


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
    if isinstance(cell, int):
        return str(cell)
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
