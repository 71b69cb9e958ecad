"""Each structure's root against its correlation matrix written out, on random panels."""

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.correlation import AR1, ARMA, CAR1, Exchangeable, Independence, Unstructured
from modelkit.correlation.panel import Panel
from modelkit.variance import ByGroup, Exp, Power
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
        free = rng.uniform(-1, 1, len(structure.names(panel)))
        matrix, root = written_out(structure, structure.parameters(free, panel), rows), structure.root(free, panel)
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
    params = structure.parameters(structure.match_moments(panel, values, weights, 1e-8).free, panel)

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


SPECIAL_CASES = {
    Independence(): [],
    Exchangeable(): [],
    CAR1(): [],
    AR1(): [CAR1(), ARMA(1, 0)],
    ARMA(1, 0): [CAR1(), AR1()],
    ARMA(0, 2): [],
    ARMA(2, 1): [CAR1(), AR1(), ARMA(1, 0)],
    Unstructured(): [Exchangeable(), CAR1(), AR1(), ARMA(1, 0), ARMA(0, 2), ARMA(2, 1)],
}


@pytest.mark.parametrize("structure", SPECIAL_CASES, ids=str)
def test_a_structure_knows_its_special_cases(structure):
    found = {other for other in SPECIAL_CASES if structure.contains(other)}
    assert found == {structure, Independence(), *SPECIAL_CASES[structure]} and structure.contains(None)


def test_a_variance_function_contains_itself_and_a_constant_variance():
    functions = [ByGroup("g"), ByGroup("h"), Power("x"), Power(), Exp("x"), Exp()]
    for function in functions:
        assert [other for other in [*functions, None] if function.contains(other)] == [function, None]


def visits():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 4), "t": np.arange(160) % 4, "x": rng.uniform(1, 2, 160)})
    return data.assign(
        y=rng.normal(size=160) + rng.normal(size=40)[data.id],
        name=(100 - data.id).astype(str),
        pair=data.id // 2,
        swapped=np.array([0, 2, 1, 3])[data.t],
        stretched=np.array([0, 1, 2, 4])[data.t],
        month=pd.date_range("2021-01-01", periods=4, freq="MS")[data.t],
        week=pd.date_range("2021-01-01", periods=4, freq="W")[data.t],
        late=data.t > 1,
        log_x=np.log(data.x),
    )


def within(correlation, groups="id", time="t", **more):
    return {"correlation": correlation, "groups": groups, "time": time, **more}


@pytest.mark.parametrize(
    ("big", "small", "is_nested"),
    [
        (within("ar1"), {}, True),
        (within(ARMA(2, 0)), within("ar1", "name", None), True),
        (within(ARMA(2, 0)), within("ar1", time="month"), True),
        (within(ARMA(2, 0)), within("ar1", time="swapped"), False),
        (within(ARMA(2, 0)), within("ar1", time="stretched"), False),
        (within(ARMA(2, 0), time="week"), within("car1", time="week"), True),
        (within(ARMA(2, 0), time="month"), within("car1", time="month"), False),
        (within(ARMA(2, 0)), within("car1", time="month"), False),
        (within(ARMA(2, 0)), within("exchangeable"), False),
        (within(ARMA(3, 0)), within("exchangeable"), True),
        (within("unstructured"), within("exchangeable", time="swapped"), True),
        (within("unstructured"), within("exchangeable", "pair", None), False),
        (within("unstructured"), within("ar1", variance=Power("x")), False),
        (within("ar1", variance=ByGroup("t")), {"variance": ByGroup("late")}, True),
        ({"variance": ByGroup("late")}, {"variance": ByGroup("t")}, False),
        ({"variance": ByGroup("t")}, {"variance": Exp("t")}, True),
        ({"variance": ByGroup("t")}, {"variance": Exp("x")}, False),
        (within("ar1", variance=Power("x")), {"variance": Exp("log_x")}, True),
        (within("ar1", variance=Exp()), {"variance": Exp()}, True),
        (within("ar1", variance=Exp()), {"variance": Exp("t")}, False),
    ],
)
def test_nesting_looks_at_the_groups_times_and_columns_and_not_their_names(big, small, is_nested):
    big, small = (mk.Model("y ~ t + x", visits(), "gls", **options).fit() for options in (big, small))
    assert big._structure.contains(small._structure) == is_nested
    assert not is_nested or big.llf >= small.llf - 1e-6


def two_centres():
    """Each numbers its 40 patients from 0."""
    return pd.concat(
        [visits().assign(centre=0), visits().assign(centre=1, y=lambda d: d.y[::-1].array)], ignore_index=True
    )


@pytest.mark.parametrize("estimator", ["gee", "gls"])
def test_an_id_that_comes_back_and_restarts_its_time_is_flagged(estimator):
    data, slip = two_centres(), r"id = 0 comes in separate runs of rows \(from rows '0', '160'\), and t starts again"
    for options in (within("exchangeable"), within("exchangeable", time=None), within("ar1", time=None)):
        with pytest.warns(mk.ModelWarning, match=slip):
            mk.Model("y ~ x", data, estimator, **options).fit()
    with pytest.raises(mk.ModelError, match=slip):
        mk.Model("y ~ x", data, estimator, **within("ar1")).fit()
    with pytest.warns(mk.ModelWarning, match=slip):
        mk.Model("y ~ x", data.assign(t=data.t + data.centre / 3), estimator, **within("car1")).fit()


@pytest.mark.parametrize("time", ["t", None])
def test_rows_in_any_ordinary_order_are_not_flagged(time):
    data = visits()[["y", "x", "id", "t", "late"]]
    orders = [data.sort_values(["t", "id"]), data.sample(frac=1, random_state=0)]
    orders += [data.sort_values(["late", "id", "t"], ascending=[rising, True, True]) for rising in (True, False)]
    for rows in orders:
        assert not mk.Model("y ~ x", rows, "gee", **within("exchangeable", time=time)).fit().warnings
