"""The trade-off between two metrics: the best of one under each of several limits on the other."""

import math
from collections.abc import Callable
from typing import Any

from exactchain.core import limits, numbers, progress
from exactchain.core.errors import InputError
from exactchain.core.numbers import Number
from exactchain.model.results import Result
from exactchain.solvers.methods import solve
from exactchain.studies.optimize import optimize
from exactchain.studies.ranges import Source
from exactchain.studies.requirements import Points, Quantity, Require, logarithm, read_requirements
from exactchain.studies.sweep import Rows, sweep

_OF_THE_GRID = ("out", "workers", "scheduler", "columns", "digits", "intervals")
_INSIDE = 1e-3
"""How far the strictest limit is from the best that can be had, as a share of the curve's span."""


def tradeoff(
    system: Source,
    objective: str | Callable[[Result], float] = "aoi",
    against: str = "throughput",
    *,
    points: Number = 9,
    require: Require | None = None,
    **options: object,
) -> Rows:
    """Trace the best `objective` that can be had for each value of another metric.

    The curve runs from the optimum of `objective` to that of `against`. Each point is `optimize` under one
    more requirement, a limit on `against`. ``plot_sweep(rows, objective, x=against)`` draws it.

    Parameters
    ----------
    system
        A system, a family or a mapping of options, as for `optimize`.
    objective, against
        The two metrics, as in "aoi", "avp(1000)" or "far.throughput".
    points
        How many limits there are. They are evenly spaced, in the logarithm if they span a decade.
    require
        Constraints that hold along the whole curve.
    **options
        Other keywords of `optimize`, such as `over` and `method`, and those of a `sweep`, such as `out` and
        `workers`.

    Returns
    -------
    Rows
        The record of `optimize` for each limit, which is under `require`. If the two metrics have one
        optimum, there is one row.

    Examples
    --------
    >>> import exactchain as ec
    >>> def aloha(devices):
    ...     return ec.gallery.classical_aloha(devices, 0.1)
    >>> rows = ec.tradeoff(aloha, "aoi", "throughput", over={"devices": (1, 9)}, points=3, workers=1)
    >>> [row["parameters"]["devices"] for row in rows]
    [1, 4, 9]
    """
    count, held = (
        numbers.whole(points, "`points`", 2, limits.GRID_POINTS),
        list(map(str, read_requirements(require))),
    )
    if options.get("vary") is not None:
        raise InputError("a trade-off is one curve, and takes no `vary`", "trace one for each value")
    limited = Quantity.read(against, "against")
    if isinstance(objective, str) and str(Quantity.read(objective, "objective")) == str(limited):
        raise InputError(f"`objective` and `against` are both {limited}", "name two metrics")
    single: dict[str, Any] = {key: value for key, value in options.items() if key not in _OF_THE_GRID}
    given = Points(*(single.get(key) for key in ("theta", "theta_per_device", "quantile")))
    sign = -1 if limited.metric.larger_is_better else 1
    comparison = "<=" if sign > 0 else ">="
    ends = []
    for goal in (against, objective):
        with progress.task("Finding an end of the curve"):
            best = optimize(system, objective=goal, require=held, **single).system
        pinned = given.pinned(limited, best)
        solving = {key: single[key] for key in single.keys() & {"method", "degree", "rtol", "max_seconds"}}
        value, error = pinned.measured(solve(best, **solving, **given.keywords(best, [pinned])))
        ends.append(value + sign * (2 * (error.half_width or 0) + 1e-8 * value))
    asked = [f"{limited}{comparison}{limit}" for limit in _limits(ends[0], ends[1], sign, count)]
    vary = {"require": [[*held, limit] for limit in asked] if held else asked}
    return sweep(system, vary, study="optimize", **dict[str, Any](options, objective=objective))


def _limits(strictest: float, loosest: float, sign: int, count: int) -> list[str]:
    """Short numbers from `loosest` to just inside `strictest`, each rounded to the looser side."""
    from decimal import ROUND_CEILING, ROUND_FLOOR, Context

    span = sign * (logarithm(loosest) - logarithm(strictest))
    if span < 1e-6:
        loosest, span, count = sign * max(sign * loosest, sign * strictest), 1e-2, 1
    # An optimum may leave the other metric at 0 or inf. The curve then covers three decades of it.
    if span > 100:
        loosest, span = strictest * 1000.0**sign, math.log(1000)
    found = []
    for share in [1, *(max(place / (count - 1), _INSIDE) for place in reversed(range(count - 1)))]:
        value = (1 - share) * strictest + share * loosest
        value = strictest ** (1 - share) * loosest**share if span > math.log(10) else value
        # Rounding moves it by less than a tenth of the way to the next limit, or to the strictest.
        digits = max(2 + math.ceil(-math.log10(span * min(share, 1 / count))), 3)
        found.append(float(Context(digits, ROUND_CEILING if sign > 0 else ROUND_FLOOR).create_decimal(value)))
    return [repr(limit).removesuffix(".0") for limit in dict.fromkeys(found)]
