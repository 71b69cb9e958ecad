"""Classic data sets, each with a description and its source."""

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from modelkit.errors import check_choice
from modelkit.report.display import Paragraph, Summary
from modelkit.report.layouts import text_column
from modelkit.report.table import Table

__all__ = ["describe", "load", "names"]

# A wheel has the files inside the package; a clone has them beside it.
_IN_WHEEL = Path(__file__).parent / "_datasets"
_FOLDER = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[1] / "datasets"


def names() -> list[str]:
    """The names of the data sets."""
    return sorted((path.stem for path in _FOLDER.glob("*.toml")), key=str.lower)


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set, with its factors as categoricals in R's order of levels."""
    name, about = _about(name)
    ordered = about.get("ordered", [])
    dtypes = {
        column: pd.CategoricalDtype(levels, column in ordered) for column, levels in about.get("levels", {}).items()
    }
    return pd.read_csv(_FOLDER / f"{name}.csv", dtype=dtypes, parse_dates=about.get("dates", False))


def describe(name: str) -> Summary:
    """What a data set is, what its columns mean, and where it comes from."""
    name, about = _about(name)
    columns = Table(list(about["columns"]), [text_column("", about["columns"].values())])
    title = f"{name}: {about['title']} ({len(load(name))} rows)"
    return Summary(title, "", Paragraph(about["description"]), columns, "", Paragraph(f"Source: {about['source']}"))


def _about(name: str) -> tuple[str, dict[str, Any]]:
    name = check_choice("name", name, names())
    return name, tomllib.loads((_FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
