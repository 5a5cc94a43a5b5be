"""The address under which the first release's pickles look for `Written`."""

from exactchain.core.numbers import Written

__all__ = ["Written"]
