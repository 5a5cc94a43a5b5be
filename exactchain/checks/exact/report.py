"""What `verify` returns."""

from dataclasses import asdict, dataclass, field
from typing import Any

from exactchain.model.results import html_table, stamped
from exactchain.model.system import System

_LONGEST_SHOWN = 2000


@dataclass(frozen=True)
class Check:
    name: str
    ok: bool
    detail: str


@dataclass(frozen=True)
class Verification:
    """The exact average AoI, and the checks that were made on the way."""

    system: System
    """With symbols, the sample point at which the numerical methods were checked."""
    average_aoi: Any = field(repr=False)
    """A SymPy rational, or a factored expression in the symbols."""
    text: str = field(repr=False)
    latex: str = field(repr=False)
    value: float | None
    """The average AoI of `system` as a float; None if it is beyond a double."""
    decoding: str
    """How the decoding probabilities enter: `symbols` or `rationals`."""
    symbols: dict[str, str]
    """What each symbol stands for."""
    checks: tuple[Check, ...]
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.checks)

    def to_dict(self) -> dict[str, Any]:
        """The verification as strict JSON, as `--json` prints it."""
        record = {"system": self.system.to_dict(), "ok": self.ok, "checks": list(map(asdict, self.checks))}
        record |= {"average_aoi": self.text, "latex": self.latex, "value": self.value}
        return stamped(record | {"decoding": self.decoding, "symbols": self.symbols, "notes": self.notes})

    def _rows(self) -> list[tuple[str, str, str]]:
        return [(check.name, "ok" if check.ok else "FAILED", check.detail) for check in self.checks]

    def _repr_html_(self) -> str:
        caption = f"average AoI = {shortened(self.text)}"
        return html_table(caption, ("check", "outcome", "detail"), self._rows(), self.notes)


def shortened(text: str) -> str:
    if len(text) <= _LONGEST_SHOWN:
        return text
    return f"{text[:60]}… ({len(text):,} characters; the JSON has them all)"
