"""Whether a move keeps its target: exact draws go in, and what comes out must be distributed as they are.

The draws come from the model's definition, and never from the densities that the sampler itself computes.
"""

import numpy as np
from scipy import stats

from modelkit.numerics.sampling import QuarterTurn, Walker

LARGEST_Z = 4  # a right move exceeds it in fewer than one in 10,000 comparisons


def assert_invariant(before, after):
    """Each row has some figures of one state. Their normal scores must keep their means, squares and products."""
    before, after = (np.reshape(side, (len(side), -1)) for side in (before, after))
    assert np.isfinite(after).all(), "the move runs away"
    assert np.mean(~np.isclose(before, after).all(axis=1)) > 0.3, "the move hardly moves"
    scores = stats.norm.ppf(stats.rankdata(np.vstack([before, after]).round(9), axis=0) / (2 * len(before) + 1))
    left, right = np.triu_indices(scores.shape[1])
    old, new = np.split(np.column_stack([scores, scores[:, left] * scores[:, right]]), 2)
    z = (new - old).sum(axis=0) / np.sqrt(np.sum((new - old) ** 2, axis=0) + 1e-9)
    assert np.abs(z).max() < LARGEST_Z, f"the move changes the distribution: z = {np.abs(z).max():.1f}"


def accepted(log_likelihoods, count, rng):
    """Rejection sampling: `count` of the prior's draws, which then are draws from the posterior."""
    kept = np.flatnonzero(np.log(rng.random(len(log_likelihoods))) < log_likelihoods - log_likelihoods.max())
    assert len(kept) >= count, len(kept)
    return kept[:count]


def assert_walker_invariant(target, reference, us, xs, move, repeats, share=1.0, angle=1.2):
    """Put a walker on each exact draw of u and x, and repeat one of its moves. A share of 1 mixes walks with jumps."""
    rng, after = np.random.default_rng(0), []
    for u, x in zip(us, xs, strict=True):
        given = target(u)
        centre, *ends = (given.field(z).x for z in np.eye(len(x) + 1, len(x), -1))
        field = given.field(np.linalg.solve(np.transpose(ends - centre), x - centre))
        walker = Walker(target, reference, rng, u, given, field, QuarterTurn(angle, angle), share)
        for _ in range(repeats):
            move(walker)
        after.append([*walker.u, *walker.given.field(walker.field.z).x])
    assert_invariant(np.column_stack([us, xs]), after)


MOVES = [Walker.move_hyperparameters, Walker.move_field]
