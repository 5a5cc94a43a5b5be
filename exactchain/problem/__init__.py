"""A `System` compiled once into all that the solvers see of it."""

from exactchain.problem.decoder import Decoder
from exactchain.problem.device import DeviceChain, Group
from exactchain.problem.paths import Path, Step
from exactchain.problem.problem import Problem, compile_system

__all__ = ["Decoder", "DeviceChain", "Group", "Path", "Problem", "Step", "compile_system"]
