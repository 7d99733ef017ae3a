from collections import Counter
from fractions import Fraction
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from tests.support import port_with

buffers = st.lists(st.tuples(st.integers(1, 60), st.integers(1, 40)), min_size=1, max_size=150)


def pseudocode(pending):
    """Algorithm 1 of Jeż's paper, line by line, in exact arithmetic."""

    def dominated(a, b):
        return a[0] <= b[0] and a[1] >= b[1]

    m, r, H, p = 0, Fraction(1), [pending], {}
    h = [max(pending, key=lambda x: x[0])]
    while H[m]:
        m += 1
        free = [x for x in H[m - 1] if not any(dominated(x, y) and x != y for y in H[m - 1])]
        h.append(max(free, key=lambda x: x[0]))
        p[m - 1] = min(1 - Fraction(h[m][0], h[m - 1][0]), r)
        r -= p[m - 1]
        H.append([x for x in H[m - 1] if not dominated(x, h[m])])
    p[m] = r
    return {h[i]: p[i] for i in range(1, m + 1)}


def odds_of(pending):
    """The probability of each packet, in the order given."""
    decision = {packet.number: p for packet, p in port_with(pending).decision().items()}
    return [decision.get(number, 0) for number in range(1, len(pending) + 1)]


@pytest.mark.parametrize(
    ("pending", "expected"),
    [
        ([(10, 3), (8, 2), (4, 1)], [0.2, 0.5, 0.3]),
        ([(10, 4), (5, 3), (2, 2), (1, 1)], [0.5, 0.5, 0, 0]),
        ([(5, 3), (5, 1), (2, 2)], [0, 1, 0]),
        ([(2, 2), (1, 1)], [0.5, 0.5]),
    ],
)
def test_known_probabilities(pending, expected):
    assert odds_of(pending) == pytest.approx(expected)


@given(buffers)
def test_it_is_the_papers_pseudocode(pending):
    paper = pseudocode(pending)
    # Of equal packets, the oldest is the one on the chain.
    assert odds_of(pending) == pytest.approx([float(paper.pop(x, 0)) for x in pending], abs=1e-12)


@given(buffers, st.floats(1e-6, 1e6))
def test_it_is_scale_invariant(pending, scale):
    scaled = [(weight * scale, deadline) for weight, deadline in pending]
    assert odds_of(scaled) == pytest.approx(odds_of(pending), abs=1e-9)


@given(buffers)
def test_it_uses_only_the_order_of_deadlines(pending):
    assert odds_of([(weight, deadline**3 + 5) for weight, deadline in pending]) == odds_of(pending)


@given(buffers, st.integers(1, 10))
def test_it_is_memoryless(pending, slots):
    port = port_with(pending)
    port.run_until(slots)
    left = list(port.buffer)
    fresh = odds_of([(packet.weight, packet.expires - port.slot) for packet in left])
    decision = port.decision()
    assert [decision.get(packet, 0) for packet in left] == fresh


@pytest.mark.parametrize(
    "pending",
    [[(10, 3), (8, 2), (4, 1), (3, 1)], [(1.005**d, d) for d in range(1, 400)]],
    ids=["one leaf", "a tree"],
)
def test_draws_follow_the_probabilities(pending):
    port, random, draws = port_with(pending), Random(7), 40_000
    odds = port.decision()
    seen = Counter(port.scheduler.draw(port.buffer, random) for _ in range(draws))
    assert seen.keys() <= odds.keys()
    assert chisquare([seen[x] for x in odds], [draws * p for p in odds.values()]).pvalue > 0.001
