"""Structure is found and used, and changes no answer."""

import numpy as np
import pandas as pd
import pytest

import modelkit as mk
from modelkit.latent import layout
from tests.support import assert_close

RNG, N = np.random.default_rng(8), 600
DATA = pd.DataFrame({"t": RNG.permutation(N) // 3, "x": RNG.normal(size=N), "g": RNG.integers(150, size=N)})
DATA = DATA.assign(h=RNG.integers(8, size=N), part=RNG.integers(2, size=N))
DATA["y"] = np.sin(DATA.t / 20) + RNG.normal(size=150)[DATA.g] * (1 + DATA.x) + DATA.h / 4 + RNG.normal(size=N)


@pytest.mark.parametrize(
    ("terms", "widest", "border"),
    [
        ("(1 | g)", 0, 2),
        ("(x || g)", 1, 2),
        ("(1 | g/part)", 2, 2),
        ("(1 | g) + (1 | h)", 0, 10),
        ("s(t, bs = 'rw2') + s(t, bs = 'season', period = 4)", 8, 7),
        ("s(t, bs = 'rw1', by = factor(part))", 1, 4),
    ],
)
def test_a_narrow_band_gives_what_a_dense_matrix_gives(terms, widest, border, monkeypatch):
    formula = f"y ~ x + {terms}"
    banded = mk.Model(formula, DATA, "gam").fit()
    chosen = banded._structure.layout
    assert (chosen.width <= widest, chosen.size - chosen.split) == (True, border)

    monkeypatch.setattr(layout, "_choose_band", lambda *_: ([], np.arange(0), 0))
    dense = mk.Model(formula, DATA, "gam").fit()
    assert_close(banded.variances, dense.variances, rtol=1e-4)
    assert_close(banded.criterion, dense.criterion)
    new = DATA[:20].assign(h=DATA.h[20:40].to_numpy(), t=np.arange(20) * 11 - 5)
    assert_close(banded.predict_interval(new), dense.predict_interval(new), rtol=1e-4, atol=1e-5)


def test_new_rows_may_combine_levels_that_lie_far_apart_in_the_band(monkeypatch):
    data = DATA.assign(outer=DATA.g // 2)
    new = data[:10].assign(outer=data.outer[10:20].to_numpy())
    banded = mk.Model("y ~ (1 | outer) + (1 | g)", data, "gam").fit()
    assert banded._structure.layout.width in (1, 2)
    monkeypatch.setattr(layout, "_choose_band", lambda *_: ([], np.arange(0), 0))
    dense = mk.Model("y ~ (1 | outer) + (1 | g)", data, "gam").fit()
    assert dense.variances.min() > 0
    assert_close(banded.predict_interval(new), dense.predict_interval(new), rtol=1e-5)


def test_crossed_effects_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr("modelkit.numerics.arrays.memory_limit", lambda: 1e9)
    rows = np.arange(20_000)
    data = {"y": np.sin(rows), "a": rows // 4, "b": np.random.default_rng(1).permutation(rows) // 4}
    with pytest.raises(mk.ModelError, match="GB of memory"):
        mk.Model("y ~ (1 | a) + (1 | b)", data, "gam").fit()
