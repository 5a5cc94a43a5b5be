"""The best policy, or the best values of some options, for any metric and under any requirements."""

from exactchain.studies.optimize.optimum import Optimum
from exactchain.studies.optimize.study import optimize

__all__ = ["Optimum", "optimize"]
