"""A sweep's file: points are added as they finish, and a later run of the same study picks them up.

CSV and JSON Lines grow a line at a time, so a kill or a full disk can only cut the last line short. LaTeX
and JSON can't grow that way, so their points go to a journal in JSON Lines beside the file.
"""

import csv
import json
import os
from pathlib import Path
from typing import Any

from exactchain.core.errors import InputError
from exactchain.core.version import SCHEMA
from exactchain.io import files, tables

Row = dict[str, Any]
_ADVICE = "choose another name, or move that file away"


class Store:
    """The rows of one study, by their index in the grid. With no `path` they are only kept in memory."""

    def __init__(self, path: Any, study: str, size: int) -> None:
        self.rows: dict[int, Row] = {}
        self._study, self._size = study, size
        self._path = None if path is None else files.writable(path, "--out", tables.SUFFIXES)
        if not self._path:
            return
        self._suffix = self._path.suffix.lower()
        self._journal = self._path
        self._columns: dict[str, None] = {}
        self._appendable = False
        self._is_final = False
        if self._suffix in (".tex", ".json"):
            self._journal = self._path.with_name(self._path.name + ".jsonl")
            if self._path.exists() and self._path.stat().st_size:
                self._read_table(self._path)
        self._seen = {path: _state(path) for path in (self._path, self._journal)}
        if self._journal.exists():
            whole = self._read_journal()
            if self._journal == self._path:
                self._is_final = whole and list(self.rows) == list(range(size))

    def add(self, row: Row) -> None:
        self.rows[row["index"]] = row
        if not self._path:
            return
        self._is_final = False
        cells = tables.csv_cells(row) if self._suffix == ".csv" else {}
        if self._appendable and cells.keys() <= self._columns.keys():
            line = tables.csv_line(map(cells.get, self._columns)) if cells else tables.json_line(row)
            self._append(line)
        else:
            rows = list(self.rows.values())
            self._replace(self._journal, rows)
            self._columns = tables.columns(map(tables.csv_cells, rows)) if cells else {}
            self._appendable = True

    def finish(self) -> list[Row]:
        """All the rows in grid order, and the file in its final form. A finished file is left as it is."""
        rows = [self.rows[index] for index in range(self._size)]
        if self._path and not self._is_final:
            self._replace(self._path, rows)
        if self._path and self._suffix == ".json":
            self._journal.unlink(missing_ok=True)
        return rows

    def _replace(self, path: Path, rows: list[Row]) -> None:
        self._require_untouched(path)
        files.write_text(path, tables.rendered(rows, path.suffix))
        self._seen[path] = _state(path)

    def _append(self, line: str) -> None:
        self._require_untouched(self._journal)
        try:
            with self._journal.open("ab") as file:
                file.write(line.encode())
        except OSError as error:
            reason = f"{error.strerror}; the same command will go on from the saved points"
            raise OSError(error.errno, reason, str(self._journal)) from None
        self._seen[self._journal] = _state(self._journal)

    def _require_untouched(self, path: Path) -> None:
        if _state(path) != self._seen[path]:
            raise InputError(f"--out {path} was changed during the run; give each run a file of its own")

    def _read_table(self, path: Path) -> None:
        if tables.study_in(path) != self._study:
            raise _foreign(path)
        self._is_final = True
        if self._suffix == ".json":
            try:
                for row in json.loads(path.read_bytes())["rows"]:
                    self._accept(row, path)
            except (ValueError, KeyError, TypeError):
                raise InputError(f"--out {path} is damaged; {_ADVICE}") from None

    def _read_journal(self) -> bool:
        """Take the rows of an earlier run, and say whether its last line is whole."""
        path, header, line = self._journal, None, ""
        if not path.stat().st_size:
            return True
        if tables.study_in(path) != self._study and not tables.is_bare_header(path):
            raise _foreign(path)
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            for number, line in enumerate(file, 1):
                try:
                    if self._suffix == ".csv" and header is None:
                        header = _csv_fields(line)
                    elif line.strip(", \n"):
                        text = _csv_fields(line)[header.index(tables.RECORD)] if header else line
                        self._accept(json.loads(text), path)
                except InputError:
                    raise
                except (ValueError, LookupError, TypeError, RecursionError, csv.Error):
                    if line.endswith("\n"):
                        raise InputError(
                            f"--out {path}: line {number} is damaged; delete that line to have it done again"
                        ) from None
        return line.endswith("\n")

    def _accept(self, row: Row, path: Path) -> None:
        if row["schema"] > SCHEMA:
            raise InputError(f"--out {path} has format {row['schema']}; upgrade exactchain, or {_ADVICE}")
        if row.get("study") != self._study or row["index"] not in range(self._size):
            raise _foreign(path)
        self.rows.setdefault(row["index"], row)


def _csv_fields(line: str) -> list[str]:
    if len(line) > csv.field_size_limit():
        csv.field_size_limit(len(line))
    return next(csv.reader([line]))


def _foreign(path: Path) -> InputError:
    return InputError(f"--out {path} holds another study or other data; {_ADVICE}")


def _state(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size
