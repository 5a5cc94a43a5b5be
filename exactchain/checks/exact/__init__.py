"""Verifying a small system in exact arithmetic."""

from exactchain.checks.exact import symbols
from exactchain.checks.exact.report import Verification
from exactchain.core import numbers
from exactchain.core.numbers import Numbers
from exactchain.model import request
from exactchain.model.family import SystemOrFamily


def verify(
    system: SystemOrFamily,
    *,
    decoding: str = "auto",
    theta: Numbers | None = None,
    theta_per_device: Numbers | None = None,
    quantile: Numbers | None = None,
    **system_options: object,
) -> Verification:
    """Solve a small system exactly, and hold the chain and the numerical methods to that.

    Parameters
    ----------
    system
        The system, or a function from keywords to one.
    decoding : {"auto", "symbols", "rationals"}
        Whether the decoding probabilities enter as symbols, or as the rationals of their floats. With "auto"
        they are symbols if another symbol is given and the size allows.
    theta, theta_per_device
        Where to check the AVP, in slots or as multiples of the number of devices. The default is the average
        AoI, or 1000 if that is less.
    quantile
        The levels at which to check the age's quantiles. The default is 0.9, up to an average AoI of 1000.
    **system_options
        Changes to the system, as for `System.replace`. A name or a SymPy symbol gives a closed form. It may
        stand for `load`, `energy_load`, or a real parameter of a built-in or gallery device, such as `alpha`
        or "far.eta".

    Returns
    -------
    Verification

    Examples
    --------
    >>> import exactchain as ec
    >>> one = ec.System(1, ec.Harvester(1, alpha=0.3, eta=0.2), "collision")
    >>> found = ec.verify(one)
    >>> found.ok, found.text
    (True, '41/6')
    >>> ec.verify(one, alpha=1, eta="h").average_aoi
    (3*h**2 + 3*h + 2)/(2*h*(h + 1))
    """
    decoding = numbers.choice(decoding, "`decoding`", ("auto", "symbols", "rationals"))
    if callable(system):
        system, system_options = request.system_of(system, system_options, verify), {}
    given, changes = symbols.split(request.system_changes(system, system_options, verify), system)
    system, unknowns = symbols.at_sample(system, changes, given)
    thresholds = request.thresholds_in_slots(system, theta, theta_per_device)
    levels = request.quantile_levels(quantile)
    request.require_one_long_run(system)

    from exactchain.checks.exact.verification import verification

    return verification(system, unknowns, decoding, thresholds, levels)
