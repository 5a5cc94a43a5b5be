"""What a device can do in the long run, decided on its graph and never by the size of a number."""

from collections.abc import Iterable
from dataclasses import dataclass

from exactchain.core.errors import InputError


@dataclass(frozen=True)
class Structure:
    reachable: tuple[int, ...]
    """The states that can be reached from state 0."""
    recurrent: tuple[int, ...]
    """The closed class in which the device ends up."""
    stranded: tuple[int, ...]
    """The unreachable states that lead to another closed class."""
    period: int


def classify(states: int, moves: Iterable[tuple[int, int]]) -> Structure:
    """The structure of the graph with these edges, for a device that starts in state 0."""
    import math

    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(range(states))
    graph.add_edges_from(moves)
    reachable = nx.descendants(graph, 0) | {0}
    whole = len(reachable) == states and nx.is_strongly_connected(graph)
    closed = [reachable] if whole else sorted(nx.attracting_components(graph), key=min)
    ends = [group for group in closed if group <= reachable]
    if len(ends) > 1:
        raise InputError(
            "moves has several closed classes: from state 0 the device may be caught for ever with state "
            f"{min(ends[0])} or with state {min(ends[1])}",
            "the devices then split into populations that never mix, and no one age describes them; keep "
            "one class, to solve a system of such devices alone",
        )
    (recurrent,) = ends
    stranded: set[int] = set()
    for group in closed:
        if group != recurrent:
            stranded |= group | nx.ancestors(graph, min(group))
    depth = nx.single_source_shortest_path_length(graph, min(recurrent))
    period = math.gcd(*(depth[a] + 1 - depth[b] for a, b in graph.edges(recurrent)))
    return Structure(tuple(sorted(reachable)), tuple(sorted(recurrent)), tuple(sorted(stranded)), period)
