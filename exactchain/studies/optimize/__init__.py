"""The best policy for the average AoI, the age-violation probability or the throughput."""

from exactchain.studies.optimize.optimum import Optimum
from exactchain.studies.optimize.study import optimize

__all__ = ["Optimum", "optimize"]
