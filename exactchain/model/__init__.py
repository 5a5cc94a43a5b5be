"""Devices, channels, systems and results: what every solver reads and returns."""
