"""The outcome of a search for the best policy."""

from dataclasses import dataclass, field
from typing import Any

from exactchain.model.results import Result, html_table, stamped
from exactchain.model.system import System
from exactchain.studies.optimize.objective import OBJECTIVES
from exactchain.studies.optimize.policies import parameters_of, table_of


@dataclass(frozen=True)
class Optimum:
    """The best policy that a search found, beside the baselines. It is not proven to be the global best."""

    objective: str
    result: Result
    """The metrics at the policy."""
    baselines: dict[str, Result | None]
    """The metrics of `always` and `full`; None for one that has none, for the reason in `notes`."""
    search: dict[str, Any]
    """`model`, `optimizer`, `starts`, `seed`, `evaluations`, and the `local_optima` on that model."""
    notes: tuple[str, ...] = ()
    _failures: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)

    @property
    def system(self) -> System:
        """The system under the best policy."""
        return self.result.system

    @property
    def policy(self) -> Any:
        """π_1, …, π_E, or the rows of a `PartialHarvester`'s spending table; with classes, those by name."""
        return table_of(self.system)

    @property
    def parameters(self) -> dict[str, Any]:
        """All that was chosen, by names such as `policy`, `resend` and `far.policy`."""
        return parameters_of(self.system)

    def to_dict(self) -> dict[str, Any]:
        """The optimum as strict JSON, as `--json` prints it."""
        baselines = {
            name: (result.to_dict() if result else {}) | self._failures.get(name, {})
            for name, result in self.baselines.items()
        }
        record = {"system": self.system.to_dict(), "objective": self.objective, "policy": self.policy}
        record |= {"parameters": self.parameters, "result": self.result.to_dict(), "baselines": baselines}
        return stamped(record | {"search": self.search, "notes": self.notes})

    def _headline(self) -> str:
        def text(value: Any) -> str:
            if not isinstance(value, tuple | list):
                return f"{value:.6g}"
            return (";" if isinstance(value[0], tuple | list) else ",").join(map(text, value))

        found = {name: text(value) for name, value in self.parameters.items()}
        kind = "spending table" if "spending" in found else "policy"
        alone = found.keys() in ({"policy"}, {"spending"})
        chosen = "  ".join(value if alone else f"{name}={value}" for name, value in found.items())
        return f"best {kind} found for the {OBJECTIVES[self.objective]}: {chosen}"

    def _table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a line for each of the three metrics under each policy."""
        lines = []
        for name, result in {"best found": self.result, **self.baselines}.items():
            if result:
                metrics = result._rows()[: 2 + len(result.avp)]
                lines += [[name * (place == 0), *cells] for place, cells in enumerate(metrics)]
        return ["policy", "metric", "value", "error"], lines

    def _repr_html_(self) -> str:
        return html_table(self._headline(), *self._table(), self.notes + self.result.notes)
