"""The unlumped protocol in the PRISM language, with a module for each device and one for the receiver.

Modules that move together can't see each other's outcome, so a slot takes two steps: the devices move, and
then the receiver decodes what they sent.
"""

from collections.abc import Iterator

import enumerators
from exactchain.core import numbers
from exactchain.core.errors import TooLargeError
from exactchain.model.system import System

MOST_DEVICES = 10_000
MOST_CASES = 200_000


def model_lines(system: System) -> Iterator[str]:
    moves = system.device._transitions(numbers.as_written)
    energies = sorted({energy for energy, _, _ in moves if energy})
    _require_size(system, energies)
    yield "// A slot is a [move] step and then a [decode] step. Device 1 is the one whose age is measured."
    yield "dtmc\n"
    for energy in energies:
        counts = "+".join(f"(spent{device}={energy}?1:0)" for device in range(2, system.devices + 1))
        yield f"formula m{energy} = {counts or 0};"

    updates: list[list[str]] = [[] for _ in range(system.device.states)]
    for (energy, state, target), chance in moves.items():
        updates[state].append(f"{float(chance)}:(state1'={target})&(spent1'={energy})")
    yield "\nmodule device1"
    yield f"  state1 : [0..{max(system.device.states - 1, 1)}] init 0;"
    yield f"  spent1 : [0..{max(system.device.max_energy, 1)}] init 0;"
    for state, choices in enumerate(updates):
        yield f"  [move] state1={state} -> {' + '.join(choices)};"
    yield "  [decode] true -> (spent1'=0);"
    yield "endmodule\n"
    for device in range(2, system.devices + 1):
        yield f"module device{device} = device1 [state1=state{device}, spent1=spent{device}] endmodule"

    yield "\nmodule receiver"
    yield "  listening : bool init false;"
    yield "  refreshed : bool init false;"
    yield "  [move] !listening -> (listening'=true)&(refreshed'=false);"
    for guard, w in _cases(system, energies):
        won, lost = "(listening'=false)&(refreshed'=true)", "(listening'=false)"
        outcome = lost if w == 0 else won if w == 1 else f"{w}:{won} + (1-{w}):{lost}"
        yield f"  [decode] listening & {guard} -> {outcome};"
    yield "endmodule\n"
    yield 'label "slot_start" = !listening;'
    yield 'label "refresh" = refreshed;'
    yield 'rewards "slots"\n  listening : 1;\nendrewards'


def _cases(system: System, energies: list[int]) -> Iterator[tuple[str, float]]:
    """Guards that part all slots, each with the probability that device 1 is decoded."""
    yield "spent1=0", 0
    if not energies:
        return
    edges = [enumerators.Edge(0, 0, energy) for energy in (0, *energies)]
    counts = enumerators.compositions(_most_interferers(system), len(edges))
    others = enumerators.spent(counts, edges, system.device.max_energy)
    guards = [
        " & ".join(f"m{e}={n}" for e, n in zip(energies, row[1:], strict=True)) for row in counts.tolist()
    ]
    for energy in energies:
        for guard, w in zip(guards, system.channel(energy, others).tolist(), strict=True):
            yield f"spent1={energy} & {guard}", w
    if system.channel._solitary:
        yield f"spent1>0 & {'+'.join(f'm{energy}' for energy in energies)}>0", 0


def _most_interferers(system: System) -> int:
    return 0 if system.channel._solitary else system.devices - 1


def _require_size(system: System, energies: list[int]) -> None:
    if system.devices > MOST_DEVICES:
        raise TooLargeError(
            f"a PRISM model has a module for each device, and at most {MOST_DEVICES:,}", "lower `devices`"
        )
    if len(energies) * enumerators.count(_most_interferers(system), len(energies) + 1) > MOST_CASES:
        raise TooLargeError(
            f"the PRISM model would list more than {MOST_CASES:,} decoding probabilities",
            "lower `devices` or `capacity`, or use a channel without capture",
        )
