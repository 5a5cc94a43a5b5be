"""Configs: options from TOML or JSON, in whichever encoding an editor saved them."""

import json
import os
import tomllib
from collections.abc import Iterable
from typing import Any

from exactchain.model import limits, numbers, options
from exactchain.model.errors import InputError

KEYS = (
    *options.SYSTEM_KEYS,
    *("theta", "theta_per_device", "method", "rtol", "degree", "prove", "distribution"),
    *("tolerance", "metric", "slots", "seed", "objective"),
    *("vary", "workers", "scheduler", "out", "plot", "json"),
)
_RESULT_MARKS = {"schema", "exact", "average_aoi"}


def load_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The options in a TOML or JSON file, under their standard keys. A saved result gives its system
    and its thresholds. Values are checked where they are used.
    """
    return read_config(path)


def read_config(path: str | os.PathLike[str], more_keys: Iterable[str] = ()) -> dict[str, Any]:
    """`load_config`, for a command that has options of its own."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"--config must be a file's name, not {numbers.shown(path)}")
    try:
        found = options.normalised(_flattened(_parsed(_text(path))), dict.fromkeys([*KEYS, *more_keys]))
        for key in found.keys() & {"prove", "json"}:
            found[key] = numbers.switch(found[key], key)
        return found
    except InputError as error:
        raise InputError(f"--config {os.fspath(path)}: {error}") from None


def _text(path: str | os.PathLike[str]) -> str:
    try:
        with open(0 if path == "-" else os.path.expanduser(path), "rb", closefd=path != "-") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'strerror', error)}; give a TOML or JSON file") from None
    if len(data) > limits.CONFIG_BYTES:
        raise InputError(f"it is larger than the limit of {limits.CONFIG_BYTES // 2**20} MB; shorten it")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _parsed(text: str) -> dict[str, Any]:
    is_json = text.lstrip().startswith("{")
    try:
        return json.loads(text) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"it is not valid {'JSON' if is_json else 'TOML'}: {error}") from None


def _flattened(found: dict[str, Any]) -> dict[str, Any]:
    return found
