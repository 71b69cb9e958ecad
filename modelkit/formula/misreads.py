"""Recognise a frame that came from a badly read file, and say what went wrong."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from modelkit.errors import ModelError, did_you_mean, listing, warn
from modelkit.formula.factor import Factor

MOST_NUMERIC_LEVELS = 10

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_BYTE_ORDER_MARKS = re.compile("\ufeff|ï»¿|ÿþ|þÿ|\0")
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u2060\ufeff]")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}([. '’\xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(([,. '’\xa0\u202f]\d{3})+|(,\d\d)+,\d{3})(\.\d+)?")
_OTHER_MINUS = re.compile(r"[−–][\d.]+|\([\d.]+\)|[\d.]+-")
_MARKUP = re.compile(r"</?[a-z]+ ?/?>|&nbsp;|\x1b\[[\d;]*m|^\*\*(?=\w)|(?<=\w)\*\*$")
_DECORATION = re.compile(r"""^[\s="'($€£¥<>−–]+|[\s"')$€£¥%*]+$|(?<=\d)-$|(?<=^-)[$€£¥]""")
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DAYS = [
    r"[12]\d{3}([-./])[01]?\d\2[0-3]?\d",
    r"[0-3]?\d[-./] ?[0-3]?\d[-./] ?[12]\d{3}",
    r"[0-3]?\d/[0-3]?\d/\d\d|[0-3]\d[-.][0-3]\d[-.]\d\d",
    rf"([a-z]+, )?([0-3]?\d\.?[- ]?{_MONTH}[- ]?|{_MONTH} [0-3]?\d,? )(\d\d)?\d\d",
]
_DATE = re.compile(rf"({'|'.join(_DAYS)})(,?[ T]\d.*)?", re.IGNORECASE)
_MONTH_OF_A_YEAR = re.compile(rf"([12]\d{{3}})[-/](0[1-9]|1[0-2])|{_MONTH}[- ]([12]\d{{3}})", re.IGNORECASE)
_WITH_A_UNIT = re.compile(r"[-+]?\d[\d.,]*\s?((?:[^\W\d]|°)[^\s\d]{0,11}[23]?)")
_TOTAL = re.compile(r"\W*(grand |sub)?(totals?|totale|sum|summe|gesamt\w*|insgesamt|all|overall)\b", re.IGNORECASE)
_SPREADSHEET_ERRORS = ["#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"]
_MISSING_MARKS = {"", "?", "??", ".", "..", "nan", "NaN", "n.a.", r"\N", *_SPREADSHEET_ERRORS}
_MISSING_NUMBERS = {*map(str.lower, _MISSING_MARKS), "-", "--", "–", "—", "*", "na", "n/a", "k.a.", "null", "missing"}
_FIRST_ROWS = 24


def explain_missing_column(name: str, source: pd.DataFrame) -> str:
    """The message for a column that the data does not have."""
    names = [str(column) for column in source.columns]
    problem = f"There is no column {name!r} in the data."
    for other in names:
        if _bare(other) == _bare(name):
            if _BYTE_ORDER_MARKS.search(other):
                return f"{problem} {other!r} starts with a byte-order mark: read the file with encoding='utf-8-sig'."
            if other.strip() != other:
                return f"{problem} {other!r} has spaces around it: use data.rename(columns=str.strip)."
            return f"{problem} {other!r} differs only in case, spaces or punctuation: use that name, or rename it."
    if name in source.index.names:
        return f"{problem} It is the index: use data.reset_index()."
    if not names:
        return f"{problem} It has no columns at all."
    return problem + (_explain_layout(name, names, source) or f"{did_you_mean(name, names)} It has {listing(names)}.")


def _bare(name: str) -> str:
    return re.sub(r"""[\s_."']""", "", _BYTE_ORDER_MARKS.sub("", name)).casefold()


def _explain_layout(name: str, names: list[str], source: pd.DataFrame) -> str:
    """Signs of the wrong separator, or of a title above the header."""
    top = [" ".join(map(str, row)) for row in source.head(8).itertuples(name=None)]
    mention = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
    header = next((line for line in [*names, *top] if mention.search(line)), "")
    header_below = bool(header) and header not in names
    causes = []
    # With one column, a space can be the separator only if the name itself stands in that column's name.
    marks = [mark for mark in _SEPARATORS if mark in (header or names[0]) and (mark != " " or header in names)]
    if len(names) == 1 and marks:
        separator = marks[0]
        comma = ", and decimal=',' if it has decimal commas" if separator == ";" else ""
        causes.append(
            f" Everything is in one column, {names[0][:60]!r}, so the file was read with the wrong separator: "
            f"pass sep={_SEPARATORS[separator]}{comma}."
        )
    unnamed = [other for other in names if other.startswith("Unnamed:")]
    if header_below or len(unnamed) > max(len(names) // 2 - 1, unnamed[:1] == ["Unnamed: 0"]):
        sign = f"It has columns such as {unnamed[0]!r}" if unnamed else f"{name!r} stands in the first rows"
        causes.append(f" {sign}, so the file probably has a title above the header: read it with skiprows= or header=.")
    return "".join(causes)


def check_dot_columns(names: list[str]) -> None:
    """Refuse, among the columns that a formula's '.' takes in, a whole line of a file and any that had no name."""
    if len(names) == 1 and re.search(r"[;\t]", names[0]):
        raise ModelError(f"Everything is in one column, {names[0][:60]!r}. Read the file with another separator, sep=.")
    unnamed = [name for name in names if name.startswith("Unnamed:")]
    if unnamed:
        raise ModelError(
            f"The '.' in the formula takes in {listing(unnamed)}, which had no name in the file. For a title above "
            "the header, read it with skiprows= or header=; for saved row numbers, with index_col=0."
        )


def refuse_numbers_as_text(label: str, factor: Factor) -> None:
    """Refuse text that is mostly numbers, rather than fit a coefficient to each of them."""
    if factor.origin == "text" and len(factor.levels) > MOST_NUMERIC_LEVELS and _mostly_numbers(factor):
        raise ModelError(
            f"{label} is text, but most of its {len(factor.levels)} values look like numbers. "
            f"{explain_text(label, factor)} If they are categories, write factor({label})."
        )


def warn_of_misread_text(label: str, factor: Factor) -> None:
    """Warn of a term that is a factor only because dates or measurements were left as text."""
    if factor.origin != "text" or len(factor.levels) < 3:
        return
    sample = _sample(factor)
    is_varied = len(factor.levels) > min(MOST_NUMERIC_LEVELS, max(len(factor) / 2, 4))  # unlike doses of "5 mg"
    if _are_dates(sample):
        cause = "Its values look like dates: for a trend, convert them with pandas.to_datetime."
    elif is_varied and (unit := _common_unit(factor)):
        cause = _remove_unit(unit)
    elif _mostly_numbers(factor) and (is_varied or _has_misread_number(factor)):
        if all(level.isdigit() for level in sample):  # codes
            return
        cause = explain_text(label, factor)
    else:
        return
    warn(
        f"{label} is text, such as {sample[len(sample) // 2][:40]!r}, so each of its {len(factor.levels)} values is a "
        f"level. {cause} If they are categories, write factor({label}).",
        "misread-file",
    )


def _has_misread_number(factor: Factor) -> bool:
    """Among a few numbers: one in a foreign notation, or a single cell with a word. A band such as "3+" is neither."""
    counts = np.bincount(factor.codes + 1, minlength=len(factor.levels) + 1)[1:]
    return any(
        _DECIMAL_COMMA.fullmatch(level)
        or _OTHER_MINUS.fullmatch(level)
        or (count == 1 and len(factor) > 10 and re.search("[A-Za-z]{2}", level))
        for level, count in zip(factor.levels, counts, strict=True)
    )


def _are_dates(texts: tuple[str, ...]) -> bool:
    if 2 * sum(bool(_DATE.fullmatch(text.strip())) for text in texts) > len(texts):
        return True
    years = [month[1] or month[4] for month in map(_MONTH_OF_A_YEAR.fullmatch, texts) if month]
    return 2 * len(years) > len(texts) and len(set(years)) < len(years)  # unlike the seasons 2009-10 and 2010-11


def _common_unit(factor: Factor) -> str | None:
    """The unit that follows a number in most cells."""
    sample = [level.strip() for level in _sample(factor)]
    units = [found[1] for found in map(_WITH_A_UNIT.fullmatch, sample) if found]
    commonest = max(dict.fromkeys(units), key=units.count, default=None)
    is_ordinal = commonest in ("st", "nd", "rd", "th")
    return commonest if commonest and not is_ordinal and 3 * units.count(commonest) > 2 * len(sample) else None


def _remove_unit(unit: str) -> str:
    return f"It has the unit {unit!r} in its cells: use pandas.to_numeric(column.str.removesuffix({unit!r}))."


def warn_of_missing_marks(label: str, factor: Factor) -> None:
    """Warn of a level of a text column that probably stands for a missing value."""
    if factor.origin != "text":
        return
    marks = [level for level in factor.levels if level.strip().lower() in _MISSING_NUMBERS]
    if marks:
        others = [level for level in _sample(factor) if level not in marks]
        if len(others) < 2 or not all(map(_looks_numeric, others)):  # among words, "-" or "NA" may well be a category
            marks = [mark for mark in marks if mark.strip() in _MISSING_MARKS]
    if marks:
        warn(
            f"{label} is text, and has {listing(marks)} among its levels. If that marks missing values, read the file "
            f"with na_values={marks}. If it is a category, say so with .astype('category').",
            "misread-file",
        )


def warn_of_dates_as_digits(label: str, column: NDArray[Any]) -> None:
    """Warn of dates such as 20240131, among which the next day can be 1, 70 or 8870 away."""
    first = next((value for value in column[:_FIRST_ROWS].tolist() if value is not None and value == value), 0)
    if not 18000101 <= first <= 21001231:
        return
    numbers = np.unique(column[column > 0])
    month, day = numbers // 100 % 100, numbers % 100
    valid = (numbers >= 18000101) & (numbers <= 21001231) & (month >= 1) & (month <= 12) & np.isin(day, range(1, 32))
    if len(numbers) > 2 and valid.all() and numbers[0] // 100 < numbers[-1] // 100:
        warn(
            f"{label} holds numbers such as {first:.0f}, which look like dates. As numbers they jump at the end of a "
            f"month. For dates, write as.Date({label}, format = '%Y%m%d'), or convert them with pandas.to_datetime.",
            "dates-as-numbers",
        )


def explain_shift(source: pd.DataFrame) -> str:
    """If the rows have one field more than the header, pandas takes the first as the index, and the last is empty."""
    index = source.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or (isinstance(index, pd.RangeIndex) and index.start == 0):
        return ""
    if any(name is not None for name in index.names) or source.empty or pd.notna(source.iat[0, -1]) is True:
        return ""
    last = source.iloc[:, -1]
    if str(last.name).startswith("Unnamed:") or last.notna().any() or _has_row_numbers(source):
        return ""
    return (
        f"The last column, {last.name!r}, is empty, and the index holds values such as {index[:1].tolist()[0]!r:.40}. "
        "If the file's rows end in a comma, each column has the next one's values: read it with index_col=False."
    )


def _has_row_numbers(source: pd.DataFrame) -> bool:
    """Whether the index could be pandas' own, after rows were picked, drawn or joined."""
    index = source.index
    if index.dtype.kind != "i" or (low := index.min()) < 0 or (high := index.max()) > 10 * len(index):
        return False
    if not index.is_unique:
        repeats_rows = source.iloc[:2000, :5].astype(str).groupby(level=0).nunique().max().max() <= 1
        return bool(repeats_rows or index[:3].tolist() == [0, 1, 2])
    return not (low == 1 and high == len(index))


def warn_of_totals(columns: Mapping[str, NDArray[Any]], row: int, source: pd.DataFrame) -> None:
    """Warn if this row holds the sums of the others. One that does not stand out from its neighbours costs no pass."""
    near = slice(row + 1, row + _FIRST_ROWS) if row < len(source) / 2 else slice(max(row - _FIRST_ROWS, 0), row)
    sums, exact, is_plain = [], 0, False
    for name, column in columns.items():
        total = float(column[row])
        if total == 0 or any(abs(value) >= abs(total) for value in column[near].tolist()):
            continue
        others = float(np.nansum(column)) - total
        if any(abs(others - times * total) <= 2e-3 * abs(total) for times in (1, 2)):  # twice, with subtotals
            sums.append(name)
        if abs(total - others) <= 1e-9 * abs(total) and (abs(total) > 20 or total % 1):  # small counts add up by chance
            exact += 1
            is_plain |= abs(total) > 4 * np.nanmax(np.abs(np.delete(column, row)))
    if not sums:
        return
    is_named = any(isinstance(cell, str) and _TOTAL.match(cell) for cell in [source.index[row], *source.iloc[row]])
    if is_named or is_plain or (exact > 1 and len(source) > 4):
        warn(
            f"The row labelled {source.index[row]} holds the sum of the other rows in {listing(sums)}, so it looks "
            "like a row of totals. It is fitted as one more observation: if it is none, drop it.",
            "misread-file",
        )


def explain_text(label: str, factor: Factor) -> str:
    """Why a column that should hold numbers may have been read as text, and what to do."""
    if factor.origin != "text" or not _mostly_numbers(factor):
        if any(_DATE.fullmatch(level) for level in factor.levels[:5]):
            return "If it holds dates, convert them with pandas.to_datetime."
        if unit := _common_unit(factor):
            return _remove_unit(unit)
        return f"Its values are {listing(factor.levels, 4)}."
    odd = [level for level in _sample(factor) if not _PLAIN.fullmatch(level.strip())]
    words = [level for level in factor.levels if not _looks_numeric(level)]
    causes = []
    thousands = [level for level in odd if _THOUSANDS.fullmatch(level.strip())]
    commas = [level for level in odd if _DECIMAL_COMMA.fullmatch(level.strip())]
    if set(commas) - set(thousands):
        causes.append(f"It has decimal commas, as in {commas[0]!r}: read the file with decimal=','.")
        thousands = [level for level in commas if not re.fullmatch(r"[-+]?\d*,.*", level.strip())]
    if thousands:
        causes.append(
            f"It has thousands marks (or a decimal comma), as in {thousands[0]!r}: "
            "read the file with thousands= (or decimal=)."
        )
    if label in words:
        causes.append("The header is repeated among the rows: drop those rows.")
    elif totals := [word for word in words if _TOTAL.match(word)]:
        causes.append(f"It also holds {totals[0]!r}, so there is probably a row of totals: drop it.")
    elif words and (measure := _WITH_A_UNIT.fullmatch(words[0].strip())):
        causes.append(_remove_unit(measure[1]))
    elif words:
        causes.append(
            f"It also holds {listing(words, 3)}: if that marks missing values, read the file with na_values=."
        )
    if not causes and odd:
        causes.append(f"It has signs other than digits, as in {odd[0]!r}: remove them.")
    return " ".join(causes) or "Drop any row of units or notes, and convert it with pandas.to_numeric."


def _sample(factor: Factor) -> tuple[str, ...]:
    return factor.levels[:: len(factor.levels) // 500 + 1]


def _looks_numeric(text: str) -> bool:
    bare = _DECORATION.sub("", text)
    return any(pattern.fullmatch(bare) for pattern in (_PLAIN, _DECIMAL_COMMA, _THOUSANDS))


def _mostly_numbers(factor: Factor) -> bool:
    sample = _sample(factor)
    return 2 * sum(map(_looks_numeric, sample)) > len(sample)


def warn_of_lookalike_levels(label: str, factor: Factor) -> None:
    """Warn of levels that are probably one level, typed in two ways."""
    if (
        joined := "".join(factor.levels)
    ).isascii() and joined.encode().isdigit():  # ids, of which there may be very many
        return
    spellings, has_markup = defaultdict(list), any(sign in joined for sign in ("<", "&", "\x1b", "**"))
    for level in factor.levels:
        spellings[_as_it_looks(_MARKUP.sub("", level) if has_markup else level)].append(level)
    if len(spellings) < len(factor.levels):
        twins = next(levels for levels in spellings.values() if len(levels) > 1)
        warn(
            f"{label} has levels that differ only in case, spaces, a final stop, markup or encoding, such as "
            f"{listing(twins)}. They are treated as different; if they are the same, clean the column, as with "
            ".str.normalize('NFKC').str.strip(' .').str.lower().",
            "misread-file",
        )


def _as_it_looks(level: str) -> str:
    if not level.isascii():
        level = _INVISIBLE.sub("", unicodedata.normalize("NFKC", level))
    return " ".join(level.casefold().split()).rstrip(".\0")
