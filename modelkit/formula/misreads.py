"""Recognise a frame that came from a badly read file, and say what went wrong."""

import re
import unicodedata
from collections import defaultdict

import pandas as pd

from modelkit.errors import ModelError, did_you_mean, listing, warn
from modelkit.formula.factor import Factor

MOST_NUMERIC_LEVELS = 10

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_BYTE_ORDER_MARKS = re.compile("\ufeff|ï»¿|ÿþ|þÿ|\0")
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u2060\ufeff]")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}([. '’\xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(([,. '’\xa0\u202f]\d{3})+|(,\d\d)+,\d{3})(\.\d+)?")
_DECORATION = re.compile(r"""^[\s="'($€£¥<>−–]+|[\s"')$€£¥%*]+$|(?<=\d)-$|(?<=^-)[$€£¥]""")
_DATE = re.compile(r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}([ T].*)?")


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


def explain_text(label: str, factor: Factor) -> str:
    """Why a column that should hold numbers may have been read as text, and what to do."""
    if factor.origin != "text" or not _mostly_numbers(factor):
        if any(_DATE.fullmatch(level) for level in factor.levels[:5]):
            return "If it holds dates, convert them with pandas.to_datetime."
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
    elif words:
        causes.append(
            f"It also holds {listing(words, 3)}: if that marks missing values, read the file with na_values=."
        )
    if not causes and odd:
        causes.append(f"It has signs other than digits, as in {odd[0]!r}: remove them.")
    return " ".join(causes) or "Convert it with pandas.to_numeric."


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
    if (joined := "".join(factor.levels)).isascii() and joined.isdigit():  # ids, of which there may be very many
        return
    spellings = defaultdict(list)
    for level in factor.levels:
        spellings[_as_it_looks(level)].append(level)
    if len(spellings) < len(factor.levels):
        twins = next(levels for levels in spellings.values() if len(levels) > 1)
        warn(
            f"{label} has levels that differ only in case, spaces, a final stop or encoding, such as {listing(twins)}. "
            "They are treated as different; if they are the same, clean the column, as with "
            ".str.normalize('NFKC').str.strip(' .').str.lower()."
        )


def _as_it_looks(level: str) -> str:
    if not level.isascii():
        level = _INVISIBLE.sub("", unicodedata.normalize("NFKC", level))
    return " ".join(level.casefold().split()).rstrip(".\0")
