"""Fits of a Dask DataFrame. Private: the way in is `Model(formula, dask_frame)`.

Each partition becomes an ordinary Design, the ordinary code works on it, and the small summaries that it gives are
added up. Only this file is imported with modelkit, and it does not import Dask.
"""

import sys

from modelkit.formula.design import Design
from modelkit.formula.terms import Formula
from modelkit.results.estimator import Estimator


def is_dask(data: object) -> bool:
    """Whether it is a Dask DataFrame, which it cannot be unless the user has imported Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def header(data: object) -> object:
    """A Dask DataFrame's columns with no rows; any other data as it is."""
    if not is_dask(data):
        return data
    from dask.dataframe.utils import make_meta

    return make_meta(data)


def prepare(estimator: Estimator, formula: Formula, data: object) -> tuple[Estimator, Design]:
    """As `Estimator.prepare_design`. The rows stay where they are."""
    from modelkit.partitioned.design import PartitionedDesign
    from modelkit.partitioned.estimators import recipe_for
    from modelkit.partitioned.storage import PartitionedStorage

    return estimator, PartitionedDesign.build(recipe_for(estimator, formula, data), data, PartitionedStorage()).of_fit
