"""Devices: the base class, the two harvesters, and the device that is given by its matrices."""

from exactchain.model.devices.base import Device, Move, PolicySpace, Transitions, gathered
from exactchain.model.devices.harvesters import Harvester, PartialHarvester
from exactchain.model.devices.markov import MarkovDevice

__all__ = [
    "Device",
    "Harvester",
    "MarkovDevice",
    "Move",
    "PartialHarvester",
    "PolicySpace",
    "Transitions",
    "gathered",
]
