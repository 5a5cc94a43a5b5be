"""Channels: the base class, the built-in radios, and the checks on a user's own."""

from exactchain.model.channels.base import Channel, CustomChannel
from exactchain.model.channels.radios import NAMES, Capture, Collision, NoCapture, Radio, Rayleigh, named

__all__ = [
    "NAMES",
    "Capture",
    "Channel",
    "Collision",
    "CustomChannel",
    "NoCapture",
    "Radio",
    "Rayleigh",
    "named",
]
