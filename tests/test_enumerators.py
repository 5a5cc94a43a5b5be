import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

import enumerators as en

EDGES = [en.Edge(0, 0), en.Edge(0, 1), en.Edge(1, 1), en.Edge(1, 2), en.Edge(1, 0, 1), en.Edge(2, 2)]
EDGES += [en.Edge(2, 0, 2), en.Edge(2, 0, 1)]
CHANCES = [Fraction(n, 10) for n in (7, 3, 5, 1, 4, 2, 5, 3)]


def by_labelled_items(profile):
    """The law of the flow, from every item's own choice."""
    items = [place for place, count in enumerate(profile) for _ in range(count)]
    law = Counter()
    for choice in itertools.product(*([i for i, e in enumerate(EDGES) if e.source == s] for s in items)):
        law[tuple(choice.count(i) for i in range(len(EDGES)))] += math.prod(CHANCES[i] for i in choice)
    return law


@pytest.mark.parametrize(("total", "parts"), [(0, 1), (3, 1), (0, 4), (5, 2), (4, 3), (3, 6)])
def test_compositions_are_in_descending_order_and_ranks_invert_them(total, parts):
    expected = sorted(
        (c for c in itertools.product(range(total + 1), repeat=parts) if sum(c) == total), reverse=True
    )
    rows = en.compositions(total, parts)
    assert list(map(tuple, rows.tolist())) == expected
    assert en.count(total, parts) == len(expected)
    assert en.rank(rows).tolist() == [en.rank(c) for c in expected] == list(range(len(expected)))
    assert [en.unrank(i, total, parts) for i in range(len(expected))] == expected
    assert (en.unrank(np.arange(len(expected)), total, parts) == rows).all()


def test_counts_and_ranks_stay_exact_past_64_bits():
    size = en.count(999, 9)
    assert size == math.comb(1007, 8) > 2**63
    assert en.rank((0,) * 8 + (999,)) == size - 1
    assert en.rank(en.unrank(size - 10**19, 999, 9)) == size - 10**19
    with pytest.raises(OverflowError):
        en.rank(np.array([[0] * 8 + [999]]))
    with pytest.raises(ValueError, match="too many"):
        en.compositions(999, 9)


@pytest.mark.parametrize("number", [Fraction, float])
@pytest.mark.parametrize("profile", [(2, 1, 2), (0, 3, 0), (0, 0, 0)])
def test_flows_have_the_law_of_independent_items(profile, number):
    flows = en.flows_from(profile, EDGES)
    found = {tuple(flow): en.flow_weight(flow, EDGES, list(map(number, CHANCES))) for flow in flows.tolist()}
    expected = by_labelled_items(profile)
    assert found == (expected if number is Fraction else pytest.approx(expected, rel=1e-14))
    assert en.count_flows(profile, EDGES) == len(flows) == len(expected)


def test_flows_between_are_those_out_of_the_profile_that_end_there():
    flows = en.flows_from((2, 2, 1), EDGES)
    ends = en.destination(flows, EDGES, 3)
    for target in [*en.compositions(5, 3), (1, 1, 1)]:
        expected = flows[(ends == target).all(axis=1)]
        assert sorted(en.flows_between((2, 2, 1), target, EDGES).tolist()) == sorted(expected.tolist())


def test_spent_counts_the_items_at_each_energy():
    assert en.spent([1, 0, 0, 0, 2, 0, 3, 4], EDGES).tolist() == [6, 3]


@pytest.mark.parametrize("cutoff", [0, 1.1e-3])
def test_weighted_flows_are_all_those_above_the_cutoff(cutoff):
    profiles, found = en.compositions(5, 3), {}
    for rows, flows, weights in en.weighted_flows(profiles, EDGES, list(map(float, CHANCES)), cutoff):
        found |= {
            (row, tuple(flow)): w for row, flow, w in zip(rows.tolist(), flows.tolist(), weights, strict=True)
        }
    laws = map(by_labelled_items, profiles)
    expected = {
        (row, flow): float(w) for row, law in enumerate(laws) for flow, w in law.items() if w >= cutoff
    }
    assert found == pytest.approx(expected, rel=1e-14)


def test_a_float_weight_survives_a_huge_count_of_ways():
    assert en.flow_weight([1000, 1000], [(0, 0), (0, 1)], [0.5, 0.5]) == math.comb(2000, 1000) / 2**2000


@pytest.mark.parametrize(
    "call",
    [
        lambda: en.count(-1, 2),
        lambda: en.rank((1, -1)),
        lambda: en.rank((0.5, 1)),
        lambda: en.unrank(3, 2, 2),
        lambda: en.flows_from((1, 1), [(0, 2)]),
        lambda: en.flows_between((1, 1), (1, 1, 0), [(0, 0)]),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(ValueError):
        call()
