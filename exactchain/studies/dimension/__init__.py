"""The largest or smallest value of an option at which some requirements hold."""

from exactchain.studies.dimension.answer import Dimension
from exactchain.studies.dimension.study import dimension

__all__ = ["Dimension", "dimension"]
