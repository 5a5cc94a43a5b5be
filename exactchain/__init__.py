"""Exact age of information, with proven error bounds, for slotted ALOHA with energy harvesting.

The public interface is the names in `__all__`. The subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from exactchain.core.version import VERSION

# Each name loads on first use, so the command can take over Ctrl-C before anything slow is imported.
_MODULES = {
    "solvers.chain.explicit": ("Chain", "State", "build_chain"),
    "checks.exact": ("Verification", "verify"),
    "checks.simulation": ("Simulation", "simulate"),
    "io.config": ("load_config",),
    "io.export": ("export",),
    "io.plots": ("plot_age", "plot_path", "plot_scaling", "plot_sweep"),
    "model.channels": ("Capture", "Channel", "Collision", "NoCapture", "Rayleigh"),
    "model.devices": ("Device", "Harvester", "MarkovDevice", "Move", "PartialHarvester", "PolicySpace"),
    "core.errors": ("AccuracyError", "ExactchainError", "InfeasibleError", "InputError", "TooLargeError"),
    "model.results": ("Error", "Result"),
    "model.classes": ("DeviceClass",),
    "model.system": ("Network", "System"),
    "solvers.quantities": (
        "battery_law",
        "delivery_probability",
        "mean_delivery_probabilities",
        "mean_field",
        "profile_law",
        "profile_matrix",
    ),
    "solvers.methods": ("solve",),
    "studies.certify": ("Certificate", "certify"),
    "studies.dimension": ("Dimension", "dimension"),
    "studies.optimize": ("Optimum", "optimize"),
    "studies.reproduce": ("Reproduction", "reproduce"),
    "studies.scaling": ("Scaling", "scaling"),
    "studies.sweep": ("Rows", "sweep"),
    "studies.tradeoff": ("tradeoff",),
}

if TYPE_CHECKING:
    from exactchain import gallery
    from exactchain.checks.exact import Verification, verify
    from exactchain.checks.simulation import Simulation, simulate
    from exactchain.core.errors import (
        AccuracyError,
        ExactchainError,
        InfeasibleError,
        InputError,
        TooLargeError,
    )
    from exactchain.io.config import load_config
    from exactchain.io.export import export
    from exactchain.io.plots import plot_age, plot_path, plot_scaling, plot_sweep
    from exactchain.model.channels import Capture, Channel, Collision, NoCapture, Rayleigh
    from exactchain.model.classes import DeviceClass
    from exactchain.model.devices import Device, Harvester, MarkovDevice, Move, PartialHarvester, PolicySpace
    from exactchain.model.results import Error, Result
    from exactchain.model.system import Network, System
    from exactchain.solvers.chain.explicit import Chain, State, build_chain
    from exactchain.solvers.methods import solve
    from exactchain.solvers.quantities import (
        battery_law,
        delivery_probability,
        mean_delivery_probabilities,
        mean_field,
        profile_law,
        profile_matrix,
    )
    from exactchain.studies.certify import Certificate, certify
    from exactchain.studies.dimension import Dimension, dimension
    from exactchain.studies.optimize import Optimum, optimize
    from exactchain.studies.reproduce import Reproduction, reproduce
    from exactchain.studies.scaling import Scaling, scaling
    from exactchain.studies.sweep import Rows, sweep
    from exactchain.studies.tradeoff import tradeoff

__version__ = VERSION
__all__ = [
    "AccuracyError",
    "Capture",
    "Certificate",
    "Chain",
    "Channel",
    "Collision",
    "Device",
    "DeviceClass",
    "Dimension",
    "Error",
    "ExactchainError",
    "Harvester",
    "InfeasibleError",
    "InputError",
    "MarkovDevice",
    "Move",
    "Network",
    "NoCapture",
    "Optimum",
    "PartialHarvester",
    "PolicySpace",
    "Rayleigh",
    "Reproduction",
    "Result",
    "Rows",
    "Scaling",
    "Simulation",
    "State",
    "System",
    "TooLargeError",
    "Verification",
    "battery_law",
    "build_chain",
    "certify",
    "delivery_probability",
    "dimension",
    "export",
    "gallery",
    "load_config",
    "mean_delivery_probabilities",
    "mean_field",
    "optimize",
    "plot_age",
    "plot_path",
    "plot_scaling",
    "plot_sweep",
    "profile_law",
    "profile_matrix",
    "reproduce",
    "scaling",
    "simulate",
    "solve",
    "sweep",
    "tradeoff",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "gallery":
        return import_module("exactchain.gallery")
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = value = getattr(import_module(f"exactchain.{module}"), name)
            return value
    raise AttributeError(f"module 'exactchain' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
