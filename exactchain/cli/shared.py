"""The options that commands share, merged with a config into one `Request`.

    @click.command()
    @click.option("--slots", metavar="N", help="...")
    @shared.takes("theta", "plot")
    def command(request: shared.Request) -> int | None:
        output.show_result(ec.simulate(request.system, **request.options), request.json)

A command returns its exit status, or None for 0. Values stay text, so that the library refuses them in
the same words for everyone. Give an option no click default, or it would override the config.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click

from exactchain.core import limits, numbers, progress
from exactchain.core.caching import cached_property
from exactchain.model import options
from exactchain.model.system import System


def _option(*names: str, metavar: str | None = None, help: str, **more: Any) -> Any:
    return click.option(*names, metavar=metavar, help=help, **more)


_SYSTEM = [
    _option("-U", "--devices", metavar="N", help="The number of devices."),
    _option("-E", "--capacity", metavar="N", help="The battery's size, in energy units."),
    _option("--alpha", metavar="P", help="The probability of a new reading in a slot."),
    _option("--load", metavar="X", help="U·alpha, in place of --alpha."),
    _option("--eta", metavar="P", help="The probability of harvesting a unit in a slot."),
    _option("--energy-load", metavar="X", help="U·eta, in place of --eta."),
    _option(
        "--policy",
        metavar="LIST",
        help="The probability of sending at levels 1..E, always (default) or full.",
    ),
    _option(
        "--spending", metavar="ROWS", help="Partial spending, in place of --policy, as in '0.2;0.3,0.5'."
    ),
    _option("--normalize", is_flag=True, help="Scale a config's moves, rounded or in percent, to sum to 1."),
    _option("--channel", metavar="NAME", help="capture (default), capture-no-sic, no-capture or collision."),
    _option("--blocklength", metavar="N", help="Channel uses in a slot; 100 by default."),
    _option("--rate", metavar="X", help="Bits a channel use; 0.8 by default."),
    _option("--noise-db", metavar="X", help="The noise power in dB; -20 by default."),
    _option("--config", metavar="FILE", help="Options from TOML or JSON. Flags replace them."),
]
_GROUPS = {
    "theta": [
        _option("--theta", metavar="AGE", multiple=True, help="An age-violation threshold; may repeat."),
        _option("--theta-per-device", metavar="X", multiple=True, help="theta/U, in place of --theta."),
    ],
    "method": [
        _option("--method", metavar="NAME", help="auto (default), chain, projection, approx or paper.")
    ],
    "rtol": [
        _option("--rtol", metavar="X", help="The relative accuracy of the average AoI; 1e-9 by default.")
    ],
    "degree": [_option("--degree", metavar="K", help="Fix the projection's degree.")],
    "prove": [_option("--prove", is_flag=True, help="Insist on a proof of --rtol; an estimate won't do.")],
    "vary": [
        _option(
            "--vary",
            metavar="NAME=VALUES",
            multiple=True,
            help="NAME=a,b,c or NAME=START:STOP:COUNT[:log], for any option; repeat it for a grid.",
        )
    ],
    "workers": [
        _option("--workers", metavar="N", help="Local processes for a grid; all cores by default."),
        _option("--scheduler", metavar="ADDRESS", help="Run a grid on this Dask cluster."),
    ],
    "out": [_option("--out", metavar="FILE", help="Save a table: .csv, .jsonl, .json or .tex.")],
    "plot": [_option("--plot", metavar="FILE", help="Save a picture: .png, .pdf or .svg.")],
}
_JSON = _option("--json", is_flag=True, help="Print one JSON object.")


@dataclass
class Request:
    """What the flags and the config ask for. An option that neither gives is absent."""

    system_options: dict[str, Any]
    options: dict[str, Any]
    """The rest, as keywords for the library."""
    json: bool
    out: str | None
    plot: str | None

    @cached_property
    def system(self) -> System:
        return System.from_options(self.system_options)

    def check_files(self) -> None:
        """Refuse, before any long work, a table or a picture that couldn't be saved."""
        if self.out is not None:
            from exactchain.io import tables

            tables.check_path(self.out)
        self.check_plot()

    def check_plot(self) -> None:
        if self.plot is not None:
            from exactchain.io import plots

            plots.check_path(self.plot)


def takes(*groups: str) -> Callable[[Callable[[Request], int | None]], Any]:
    """Give a command the system's options, `--config`, `--json` and these groups of `_GROUPS`."""

    def decorate(function: Callable[[Request], int | None]) -> Any:
        @functools.wraps(function)
        def callback(**flags: Any) -> int | None:
            return function(_request(flags))

        for option in reversed([*_SYSTEM, *(option for name in groups for option in _GROUPS[name]), _JSON]):
            option(callback)
        return callback

    return decorate


def _request(flags: dict[str, Any]) -> Request:
    path = flags.pop("config")
    known = dict.fromkeys([*options.SYSTEM_KEYS, *flags])
    given = {key: value for key, value in flags.items() if value is not False and value not in (None, ())}
    for key in given.keys() & {"theta", "theta_per_device"}:
        lists = (numbers.entries(text, options.flag(key), limits.THRESHOLDS) for text in given[key])
        given[key] = [item for items in lists for item in items or [""]]
    given = options.normalised(given, known)
    found = options.merged(_config(path, known), given)
    if "vary" in found and "vary" not in given:
        _hold(found, given)
    _warn_of_unused_radio(found, given)
    system = {key: found.pop(key) for key in options.SYSTEM_KEYS if key in found}
    as_json, out, plot = found.pop("json", False), found.pop("out", None), found.pop("plot", None)
    return Request(system, found, as_json, out, plot)


def _hold(found: dict[str, Any], given: dict[str, Any]) -> None:
    """A flag replaces its key in the config's `vary` too, or the grid would override the flag."""
    from exactchain.io.config import KEYS
    from exactchain.studies.grid import without

    if axes := without(found.pop("vary"), given, KEYS):
        found["vary"] = axes


def _warn_of_unused_radio(found: dict[str, Any], given: dict[str, Any]) -> None:
    """Only flags count: a config may well keep its radio for another channel."""
    collision = str(found.get("channel")).strip().lower() == "collision"
    unused = [options.flag(key) for key in options.RADIO if key in given]
    if collision and unused and "channel" not in str(found.get("vary")).lower():
        progress.message(
            f"warning: the collision channel has no use for {', '.join(unused)}; "
            "--channel no-capture adds noise to it"
        )


def _config(path: str | None, known: dict[str, Any]) -> dict[str, Any]:
    if path is None:
        return {}
    from exactchain.io.config import read_config

    found = read_config(path, known)
    # One config may serve several commands, but nothing in it is dropped in silence.
    if unused := [key for key in found if key not in known]:
        progress.message(f"warning: this command has no use for the config's {', '.join(unused)}")
    return {key: value for key, value in found.items() if key in known}
