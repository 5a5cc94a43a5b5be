"""Rows of strict JSON as files: CSV, JSON Lines, JSON and LaTeX, by the file's suffix."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from exactchain.core.errors import InputError
from exactchain.io import files, latex, summary
from exactchain.model.results import jsonable, stamped

Row = Mapping[str, Any]

SUFFIXES = (".csv", ".jsonl", ".ndjson", ".json", ".tex")
RECORD = "record"
"""The last column of a sweep's CSV file: the whole row as JSON, from which the sweep resumes."""
_LAST = ("failure", "failure_kind", "notes", "schema", "version", "study", "index", RECORD)
STUDY = re.compile(r"study\W{1,8}([a-z]+-[0-9a-f]{16})\b")


def check_path(path: Any) -> Path:
    """`path`, if a table can be written there without replacing a sweep's. Call it before long work."""
    target = files.writable(path, "`out`", SUFFIXES)
    if study_in(target):
        raise InputError(f"`out` {path} holds another study", "choose another name, or move that file away")
    return target


def write_table(rows: Sequence[Row], path: Any, columns: Sequence[str] | None = None) -> None:
    """Save rows in one step. `columns` chooses those of a LaTeX table, among the names that `flat` gives."""
    target = files.writable(path, "`out`", SUFFIXES)
    files.write_text(target, rendered([stamped(dict(row)) for row in rows], target.suffix, columns))


def write_record(record: Row, path: Any) -> None:
    """Save one command's result. A .json file holds just what `--json` prints."""
    target = files.writable(path, "`out`", SUFFIXES)
    if target.suffix.lower() == ".json":
        files.write_text(target, json_line(record))
    else:
        write_table([record], target)


def rendered(rows: Sequence[Row], suffix: str, chosen: Sequence[str] | None = None) -> str:
    match suffix.lower():
        case ".csv":
            lines = [csv_cells(row) for row in rows]
            names = columns(lines)
            return csv_line(names) + "".join(csv_line(map(line.get, names)) for line in lines)
        case ".json":
            return json_line(document(rows))
        case ".tex":
            table = summary.of_columns(list(map(flat, rows)), chosen) if chosen else summary.of_rows(rows)
            return latex.table(table, rows[0].get("study") if rows else None)
    return "".join(map(json_line, rows))


def document(rows: Sequence[Row]) -> dict[str, Any]:
    """What a .json file of rows holds."""
    return stamped({"varied": list(rows[0].get("point", ())) if rows else [], "rows": list(rows)})


def json_line(row: Row) -> str:
    return json.dumps(row, allow_nan=False) + "\n"


def flat(row: Row) -> dict[str, Any]:
    """A row with dotted names in place of nesting, and inf as a float.

    Thresholds can differ from row to row, so they are values and not names: the first is `theta` with
    `avp`, the second `theta_2` with `avp_2`, and so on.
    """
    found: dict[str, Any] = {}

    def visit(name: str, value: Any) -> None:
        path, _, key = name.rpartition(".")
        if key == "avp" and isinstance(value, dict):
            for place, (theta, item) in enumerate(value.items(), 1):
                tail = f"_{place}" if place > 1 else ""
                if not path:
                    found["theta" + tail] = json.loads(theta)
                elif not isinstance(item, dict | list):
                    found.setdefault("theta" + tail, json.loads(theta))
                descend(name + tail, item)
        elif not path or key not in ("schema", "version", "system"):
            descend(name, value)

    def descend(name: str, value: Any) -> None:
        if isinstance(value, dict):
            for key, item in value.items():
                visit(f"{name}.{key}", item)
        elif isinstance(value, list) and name.startswith("relative_error") and len(value) == 2:
            descend(name, {"low": value[0], "high": value[1]})
        elif isinstance(value, list) and name.endswith("notes"):
            found[name] = " ".join(value)
        else:
            found[name] = float(value) if value in ("inf", "-inf") else value

    for key, value in row.items():
        if key == "point":
            # Under `auto`, the method that was asked for isn't the one that the row names.
            found |= {"point.method" if name == "method" else name: item for name, item in value.items()}
        elif key != "best":
            visit(key, jsonable(value) if isinstance(value, tuple) else value)
    return {name: found[name] for name in columns([found])}


def columns(rows: Iterable[Row]) -> dict[str, None]:
    """Every name in `rows`, with the bookkeeping last."""
    names = dict.fromkeys(name for row in rows for name in row)
    return dict.fromkeys([*(name for name in names if name not in _LAST), *filter(names.__contains__, _LAST)])


def csv_cells(row: Row) -> dict[str, Any]:
    return flat(row) | ({RECORD: json_line(row).rstrip()} if "study" in row else {})


def csv_line(cells: Iterable[Any], delimiter: str = ",", decimal: str = ".") -> str:
    line = io.StringIO()
    writer = csv.writer(line, delimiter=delimiter, lineterminator="\n")
    writer.writerow(_spreadsheet_cell(cell, decimal) for cell in cells)
    return line.getvalue()


def _spreadsheet_cell(value: Any, decimal: str) -> Any:
    """Lists keep their brackets, so that 0,1 isn't taken for a number, and no text starts as a formula."""
    if isinstance(value, list):
        return json.dumps(value)
    if isinstance(value, float):
        return None if math.isnan(value) else str(value).replace(".", decimal)
    if not isinstance(value, str):
        return value
    text = " ".join(value.splitlines())
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def study_in(path: Path) -> str | None:
    """The study whose rows a file holds, if any."""
    if not path.exists():
        return None
    with path.open("rb") as file:
        head = file.read(2**26)
    # The name is ASCII, which UTF-16 and UTF-32 only pad with zeros.
    match = STUDY.search(head.replace(b"\0", b"").decode("latin-1"))
    return match and match[1]
