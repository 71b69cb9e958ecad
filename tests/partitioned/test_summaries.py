"""Summaries of parts, added up, against numpy on the whole."""

from functools import reduce
from operator import add

import numpy as np
import pytest

from modelkit.partitioned import summaries
from modelkit.partitioned.known import PartitionedKnown
from modelkit.partitioned.passes import plus
from modelkit.partitioned.summaries import Moments, Tally
from tests.support import assert_close

RNG = np.random.default_rng(0)
COLUMNS = {
    "skewed and sorted": np.sort(RNG.lognormal(0, 3, 20_000)),
    "far from zero": RNG.normal(1e9, 1, 20_000),
    "mostly zeros": RNG.permutation(np.append(np.zeros(19_000), RNG.normal(size=1000))),
    "ties": RNG.integers(0, 700, 20_000).astype(float),
}


@pytest.fixture(params=COLUMNS)
def parts(request, monkeypatch):
    monkeypatch.setattr(summaries, "MOST_DISTINCT", 200)
    return np.split(COLUMNS[request.param], [0, 1, 30, 9000, 9000, 15_000])


def test_moments(parts):
    x, total = np.concatenate(parts), reduce(add, map(Moments.of, parts))
    assert_close([total.mean, total.squares], [x.mean(), x.var() * len(x)], 1e-7)


def test_a_thinned_tally_keeps_its_ends_and_its_word(parts):
    x, tally = np.sort(np.concatenate(parts)), reduce(add, map(Tally.of, parts))
    assert 100 < len(tally.values) <= 200
    assert tally.values[[0, -1]].tolist() == x[[0, -1]].tolist()
    errors = np.searchsorted(x, tally.values, side="right") - np.cumsum(tally.counts)
    assert np.abs(errors).max() <= tally.slack < 0.03 * len(x)


@pytest.mark.parametrize("share", [(0, 1), (0.01, 0.99)])
def test_a_second_pass_makes_quantiles_exact(parts, share):
    x, probs = np.concatenate(parts), np.array([0, 1e-4, 0.02, 1 / 3, 0.5, 0.99, 1])
    moments, tally = reduce(plus, ((Moments.of(part), Tally.of(part)) for part in parts))
    known = PartitionedKnown(moments, tally, 0, lambda work: reduce(plus, map(work, parts)))
    low, high = np.quantile(x, share)
    assert_close(known.quantiles(probs, low, high), np.quantile(x[(x >= low) & (x <= high)], probs), 1e-14)
