"""The versions that every stored result carries."""

VERSION = "0.1.0"
SCHEMA = 1
