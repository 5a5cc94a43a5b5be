"""Exact age of information, with proven error bounds, for slotted ALOHA with energy harvesting.

The public interface is the names in `__all__`. The subpackages are private.
"""

from exactchain import gallery
from exactchain.checks.simulation import Simulation, simulate
from exactchain.io.config import load_config
from exactchain.io.plots import plot_age, plot_path, plot_sweep
from exactchain.model.channels import Capture, Collision, NoCapture
from exactchain.model.devices import Harvester, MarkovDevice, PartialHarvester
from exactchain.model.errors import AccuracyError, ExactchainError, InputError, TooLargeError
from exactchain.model.results import Result
from exactchain.model.system import System
from exactchain.model.version import VERSION
from exactchain.studies.sweep import Rows, sweep

__version__ = VERSION
__all__ = [
    "AccuracyError",
    "Capture",
    "Collision",
    "ExactchainError",
    "Harvester",
    "InputError",
    "MarkovDevice",
    "NoCapture",
    "PartialHarvester",
    "Result",
    "Rows",
    "Simulation",
    "System",
    "TooLargeError",
    "gallery",
    "load_config",
    "plot_age",
    "plot_path",
    "plot_sweep",
    "simulate",
    "sweep",
]
