"""Each structure's root against its correlation matrix written out, on random panels."""

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.correlation import AR1, ARMA, CAR1, Exchangeable, Independence, Unstructured
from modelkit.correlation.panel import Panel
from tests.support import assert_close

STRUCTURES = [Independence(), Exchangeable(), AR1(), CAR1(), ARMA(1, 1), Unstructured()]


def random_panel(rng, groups, visits, share):
    data = pd.DataFrame({"id": np.repeat(np.arange(groups), visits), "t": np.tile(np.arange(visits), groups), "y": 1.0})
    data = data.sample(frac=share, random_state=rng)
    panel = Panel.of(mk.Model("y ~ 1", data, "gee", groups="id", time="t")._design)
    return panel, data.iloc[panel.order]


def written_out(structure, params, rows):
    t, group = rows.t.to_numpy(), rows.id.to_numpy()
    lag = abs(t[:, None] - t)
    match structure:
        case Independence():
            matrix = 0
        case Exchangeable():
            matrix = params[0]
        case AR1() | CAR1():
            matrix = params[0] ** lag
        case ARMA():
            phi, theta = params
            matrix = (1 + phi * theta) * (phi + theta) / (1 + 2 * phi * theta + theta**2) * phi ** (lag - 1.0)
        case Unstructured():
            upper = np.zeros((t.max() + 1,) * 2)
            upper[np.triu_indices(len(upper), 1)] = params
            matrix = (upper + upper.T)[np.ix_(t, t)]
    return np.where(lag == 0, 1, matrix) * (group[:, None] == group)


@pytest.mark.parametrize("share", [1, 0.8])
@pytest.mark.parametrize(
    ("structure", "groups", "visits"), [*((structure, 12, 5) for structure in STRUCTURES), (ARMA(1, 1), 3, 90)], ids=str
)
def test_whitening_and_drawing_agree_with_the_matrix(structure, groups, visits, share):
    rng = np.random.default_rng(0)
    for _ in range(3):
        panel, rows = random_panel(rng, groups, visits, share)
        free = rng.uniform(-1, 1, len(structure._names(panel)))
        matrix, root = written_out(structure, structure._natural(free, panel), rows), structure._root(free, panel)
        inverse_root, log_det = root.whiten(np.eye(panel.n))
        assert_close(inverse_root @ matrix @ inverse_root.T, np.eye(panel.n), atol=1e-9)
        assert_close(log_det, np.linalg.slogdet(matrix)[1], atol=1e-9)
    white = inverse_root @ np.hstack([root.draw(rng, panel.n) for _ in range(200)])
    assert_close([np.mean(white**2), np.mean(white[1:] * white[:-1])], [1, 0], 0, atol=0.05)


@pytest.mark.parametrize("structure", [Exchangeable(), AR1(), CAR1(), Unstructured()], ids=str)
def test_moments_are_least_squares_over_all_pairs(structure):
    rng = np.random.default_rng(1)
    panel, rows = random_panel(rng, 40, 4, 0.8)
    values, weights = 0.6 * (rng.normal(size=40)[rows.id] + rng.normal(size=panel.n)), rng.uniform(0.5, 2, panel.n)
    params = structure._natural(structure._match(panel, values, weights, 1e-8).free, panel)

    def misfit(at):
        return weights @ (np.outer(values, values) - written_out(structure, at, rows)) ** 2 @ weights

    for move in 1e-5 * np.eye(len(params)):
        assert misfit(params) < min(misfit(params + move), misfit(params - move))


def test_structures_are_values():
    assert ARMA() == ARMA(1, 1) and ARMA(2) == ARMA(2, 0) != ARMA(q=2)
    assert AR1() == AR1() != CAR1()


@pytest.mark.parametrize("orders", [(0, 0), (-1, 1), (1.5, 0)])
def test_bad_orders_are_refused(orders):
    with pytest.raises(mk.ModelError, match="at least"):
        ARMA(*orders)


def test_a_structure_takes_no_starting_value():
    with pytest.raises(mk.ModelError, match="its parameters are estimated"):
        AR1(0.5)
