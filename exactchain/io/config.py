"""Configs: options from TOML or JSON, in whichever encoding an editor saved them."""

import json
import os
import re
import tomllib
from collections.abc import Collection
from itertools import accumulate
from typing import Any

from exactchain.core import limits, numbers
from exactchain.core.errors import InputError
from exactchain.core.version import SCHEMA
from exactchain.model import options
from exactchain.model.metrics import METRICS
from exactchain.model.options import KEYS

_RESULT_MARKS = {"schema", "exact", "average_aoi"}
_STRING = r""""(?:[^"\\\n]++|\\.)*+"?"""
_STRING_OR_COMMENT = rf"{_STRING}|'[^'\n]*+'?|#.*+"
_FENCE = re.compile(r"^```\w*+ *+$", re.MULTILINE)
_JSON_EXTRAS = re.compile(rf"({_STRING})|//.*+|,(?=(?:\s++|//.*+)*+[]}}])")
"""Comments and trailing commas, which people add to JSON by hand."""
_SIGN = "[-+−–]?"
_DECIMAL = rf"{_SIGN}(?:\d++\.?+\d*+|\.\d++)(?:[eE]{_SIGN}\d++)?"
_BARE_NUMBER = re.compile(rf"{_STRING_OR_COMMENT}|(?<![\w.])({_DECIMAL}(?: *+/ *+{_DECIMAL})?)")
_EXTREME = re.compile(r"[eE][+-]?0*+(?:[3-9]\d\d|\d{4})")


def load_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read the options in a TOML or JSON file. Their values are checked where they are used.

    Parameters
    ----------
    path : str or path
        The file, or "-" for standard input. A saved result gives its system and its thresholds.

    Returns
    -------
    dict
        The options under their standard keys.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import exactchain as ec
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "network.toml")
    ...     _ = path.write_text("U = 30\\nenergy-load = 1.5")
    ...     ec.load_config(path)
    {'devices': 30, 'energy_load': 1.5}
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`config` must be a file's name, not {numbers.shown(path)}")
    try:
        found = _options(_parsed(_text(path)), list(KEYS))
        switches = [key for key in found if options.described(key).kind == "switch"]
        return found | {key: numbers.switch(found[key], key) for key in switches}
    except InputError as error:
        raise error._with(reason=f"`config` {os.fspath(path)}: {error.reason}") from None


def _text(path: str | os.PathLike[str]) -> str:
    try:
        with open(0 if path == "-" else os.path.expanduser(path), "rb", closefd=path != "-") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'strerror', error)}", "give a TOML or JSON file") from None
    if len(data) > limits.CONFIG_BYTES:
        raise InputError(f"it is larger than the limit of {limits.CONFIG_BYTES // 2**20} MB", "shorten it")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _parsed(text: str) -> object:
    if not text.strip():
        raise InputError("it is empty", "put options in it, as in devices = 30")
    small = len(text) <= limits.TOML_BYTES
    if small:
        text = _FENCE.sub("", text)
    is_json = bool(re.match(r"(?:\s++|//.*+)*+(\{|\[\s*+[{\[\]\d])", text))
    if not is_json and not small:
        raise InputError(
            f"it is larger than the limit of {limits.TOML_BYTES // 2**10} kB for TOML", "use JSON"
        )
    if is_json and small:
        text = _JSON_EXTRAS.sub(lambda match: match[1] or "", text)
    _check_nesting(text)
    if small:
        text = _BARE_NUMBER.sub(_quoted_if_foreign, text)
    number = _float if _EXTREME.search(text) else float
    try:
        if is_json:
            return json.loads(text, object_pairs_hook=_without_repeats, parse_float=number)
        return tomllib.loads(text, parse_float=number)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is not valid {'JSON' if is_json else 'TOML'}: {_explained(error, text)}"
        ) from None


def _check_nesting(text: str) -> None:
    """Both parsers recurse, and TOML's takes quadratic time over a long dotted key."""
    if sum(map(text.count, "[]{}:")) > limits.CONFIG_BRACKETS:
        raise InputError(f"it has more than {limits.CONFIG_BRACKETS:,} brackets and colons", "shorten it")
    bare = re.sub(_STRING_OR_COMMENT, "s", text)
    depths = accumulate(1 if sign in "[{" else -1 for sign in re.findall(r"[][{}]", bare))
    dotted = re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{limits.CONFIG_NESTING}}}", bare[: limits.TOML_BYTES])
    if dotted or max(depths, default=0) > limits.CONFIG_NESTING:
        raise InputError(f"it is nested past the limit of {limits.CONFIG_NESTING} levels", "flatten it")


def _quoted_if_foreign(match: re.Match[str]) -> str:
    """Neither format has 2/30, .5 or a typographic minus, but each can mean only one thing."""
    return f'"{match[1]}"' if match[1] and re.search(r"[/−–]|^[-+]?\.|\.$", match[1]) else match[0]


def _float(text: str) -> float | str:
    """A number beyond a double stays text, to be refused by name and not read as 0."""
    return text if _EXTREME.search(text) else float(text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"{numbers.shown(key)} is given twice", "keep one")
        found[key] = value
    return found


def _explained(error: Exception, text: str) -> str:
    """The parser's complaint with the line that it is about, and the usual fix."""
    place = re.search(r"line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
    if "overwrite" in str(error) or "twice" in str(error):
        return f"{numbers.shown(line)} gives a key twice; keep one"
    reason = str(error).partition(";")[0][:100]
    advice = "put words and lists such as 0,1 in quotes, and write decimals with a point"
    return f"{reason}, near {numbers.shown(line)}; {advice}"


def _options(found: object, keys: list[str]) -> dict[str, Any]:
    if isinstance(found, list) and len(found) == 1:
        (found,) = found
    if not isinstance(found, dict):
        raise InputError('it must hold one set of options, as in {"devices": 30}')
    if not _RESULT_MARKS.isdisjoint(found) and (solved := _solved(found)):
        return options.normalised(solved, keys)
    has_classes = any(options.spelt_key(key, ["classes"]) for key in found)
    known = [*keys, "system"]
    found = options.normalised(_dotted(found, known) if has_classes else found, known)
    if isinstance(found.get("vary"), dict):
        found["vary"] = _dotted(found["vary"], ())
    system = found.pop("system", {})
    if not isinstance(system, dict):
        raise InputError(f"system must be a table of options, not {numbers.shown(system)}")
    system = options.normalised(system, keys)
    for key in system.keys() & found.keys():
        raise InputError(f"{key} is given twice, inside system and outside it", "keep one")
    return options.normalised(system | found, keys)


def _dotted(found: dict[str, Any], tables: Collection[str]) -> dict[str, Any]:
    """TOML reads far.eta = 0.1 as a table `far`. Any not among `tables` becomes dotted keys again."""
    pairs: list[tuple[str, Any]] = []
    for key, value in found.items():
        nested = isinstance(value, dict) and value and not options.spelt_key(key, tables)
        pairs += [(f"{key}.{own}", item) for own, item in value.items()] if nested else [(key, value)]
    return _without_repeats(pairs)


def _solved(result: dict[str, Any]) -> dict[str, Any]:
    """The system, the thresholds and the levels of a saved result, or nothing if it isn't one."""
    if isinstance(result.get("schema"), int) and result["schema"] > SCHEMA:
        raise InputError(f"it is a result in format {result['schema']}", "upgrade exactchain to read it")
    if "rows" in result:
        raise InputError("it holds the results of a whole grid", "give one of its rows")
    parts = [part for part in (result, result.get("result"), result.get("exact")) if isinstance(part, dict)]
    systems = [part["system"] for part in parts if isinstance(part.get("system"), dict)]
    points = {
        metric.keyed_by: list(part[key])
        for key, metric in METRICS.items()
        for part in reversed(parts)
        if metric.keyed_by and isinstance(part.get(key), dict) and part[key]
    }
    return systems[0] | points if systems else {}
