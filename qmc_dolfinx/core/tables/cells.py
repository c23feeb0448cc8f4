"""What the text of one cell can be: a number, a limit such as <0.5, a date, or a word for none."""

import re

# Digits may be grouped, as in 1,234.5 or 1'234. The column decides what a lone comma means.
_DIGITS = r"(?:\d{1,3}(?:[,.'’ \u202f\u2009]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+)"
_NUMBER = rf"[+-]?{_DIGITS}(?:[ed][+-]?\d+)?"
NUMBER = re.compile(_NUMBER, re.IGNORECASE)
NOT_FINITE = re.compile(r"[+-]?(nan|inf(inity)?)", re.IGNORECASE)
MISSING = frozenset({"", "-", "--", "–", "—", "na", "n/a", "#n/a", "#nv", "null", "none", "nan"})
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
COMMENT = re.compile(r"#(?!N/[AV]\b|[A-Z/0]+[!?]|#+\s*[,;\t])")

# Laboratories write U for undetected, and J or E for a value that is estimated.
NOT_DETECTED = (
    r"n\.?d\.?|b[dq]l|uj?|lt|less than|not detected|undetected|non.?detect(?:ed)?"
    r"|(?:<|below)\s*(?:m?dl|lo[dq]|rl|pql|(?:detection|reporting|quanti\w+)(?: limit)?)"
)
QUALIFIED = re.compile(
    rf"(?:(?:nd\s*)?(?P<before>[<>]=?|[≤≥])\s*|(?P<word>nd)\s*\(\s*)?(?P<number>{_NUMBER})\s*\)?"
    r"\s*(?P<after>uj?|[je])?",
    re.IGNORECASE,
)

MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-zé]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    r"|\d{4}[-/]\d\d|\d{4}年\d\d?月\d\d?日"
    rf"|(?:{_DAY}[-/ ]?)?{_MONTH}[-/ ]?(?:\d{{4}}|\d\d)|{_MONTH} {_DAY},? \d{{4}}"
)
CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap])?\.?m?\.?"
    r"\s*(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
DATE = re.compile(rf"{_WEEKDAY}(?P<day>{DAY})(?:(?:t|,?\s+){CLOCK})?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.strip()) or NOT_FINITE.fullmatch(cell.strip()))


def is_datum(cell: str) -> bool:
    """Say whether a cell marks its row as one of data, and not as a title or a header."""
    cell = cell.strip()
    return bool(QUALIFIED.fullmatch(cell) or NOT_FINITE.fullmatch(cell) or DATE.fullmatch(cell))


def as_cell(text: str) -> str:
    """Return text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
