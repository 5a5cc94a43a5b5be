"""Sweeps: `solve`, `certify` or `optimize` at every point of a grid."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from exactchain.core import progress
from exactchain.core.errors import InputError, TooLargeError
from exactchain.io import summary, tables
from exactchain.io.store import Store
from exactchain.model.results import html_table, stamped
from exactchain.model.system import System
from exactchain.studies import runner
from exactchain.studies.study import Study


class Rows(list[dict[str, Any]]):
    """A row for each point in grid order, as strict JSON. `pandas.DataFrame(rows)` takes it as it is."""

    def __init__(self, rows: Iterable[dict[str, Any]] = (), varied: Iterable[str] | None = None) -> None:
        super().__init__(rows)
        self.varied = tuple((self[0].get("point", ()) if self else ()) if varied is None else varied)
        """The names of the varied options. The last runs fastest."""

    def flat(self) -> list[dict[str, Any]]:
        """The rows with the columns of the CSV file: nothing nested, and inf as a float."""
        return [tables.flat(row) for row in self]

    def to_dict(self) -> dict[str, Any]:
        """The rows as `--json` prints them."""
        return stamped({"varied": self.varied, "rows": list(self)})

    def _repr_html_(self) -> str:
        return html_table(f"{len(self)} points", *summary.as_text(self))


def sweep(
    system: System | Mapping[str, Any] | None = None,
    vary: Any = None,
    *,
    study: str = "solve",
    out: str | os.PathLike[str] | None = None,
    workers: Any = None,
    scheduler: Any = None,
    **options: Any,
) -> Rows:
    """Run `study` ("solve", "certify" or "optimize") at every point of a grid.

    `vary` maps any option to its values, or to text such as "0.5:2.5:5". The other `options` are those of
    the study and of the system, and hold at every point: pass `load` to keep U·α as `devices` varies.
    `system` may be a mapping of options, or absent, since the grid can complete it. With "solve", `method`
    may also be "simulate", and every point is then run under `seed` (0 by default).

    A point that fails gives a row with `system` and `failure`. `out` saves the points as they finish, and
    the same call then does only what is missing. They run on `workers` local cores (all by default), or on
    the Dask cluster at `scheduler`, an address or a client.
    """
    plan = Study.read(study, system, vary, options)
    identity = plan.identity()
    store = Store(out, identity, len(plan))
    missing = [index for index in range(len(plan)) if index not in store.rows]
    if store.rows:
        progress.message(f"{out} already has {len(store.rows)} of the {len(plan)} points.")
    refused: list[dict[str, Any]] = []

    def save(_: int, row: dict[str, Any]) -> None:
        refused.append(stamped({"study": identity}) | row)
        # Until one point gets past its input, the fault may be the whole study's, which leaves no file.
        if store.rows or row.get("failure_kind") != "input":
            while refused:
                store.add(refused.pop(0))

    runner.run(
        plan.row,
        missing,
        workers=workers,
        scheduler=scheduler,
        description=f"Running {len(missing):,} points",
        finished=save,
        crowded=lambda row: row.get("failure_kind") == "size",
        lost=lambda index: plan.failed(index, TooLargeError("every worker that ran this point died")),
    )
    if refused:
        raise InputError(min(refused, key=lambda row: row["index"])["failure"])
    return Rows(store.finish(), plan.axes)
