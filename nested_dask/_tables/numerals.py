"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property

from nested_dask._tables.columns import trimmed

OTHER_MARK = {".": ",", ",": "."}
MISSING = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none|-+|\?|#[\w/]+[!?]|#n/a|#+)", re.I)
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
LOOKALIKES = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '") | FULL_WIDTH
# Accountants' negative numbers: (1.5) and 1.5-.
NEGATIVE = re.compile(r"\((.+)\)|(.+)-")

CURRENCIES = "$£¥\u20a0-\u20bf"
_SIGN = rf"(?:US|[ACR]|HK|NZ)?[{CURRENCIES}]"
UNIT = re.compile(rf"{_SIGN}|%")
# A currency stands before or after the digits, and inside or outside a minus sign or brackets.
_WITH_UNIT = re.compile(rf"([-+(]?) *{_SIGN} *(.+)|(.+?) *(?:{_SIGN}|%) *([-)]?)")
DASH = re.compile(rf"(?:{_SIGN} *)?[-\u2013\u2014](?: *(?:{_SIGN}|%))?")
_FORTRAN_EXPONENT = re.compile(r"[dD](?=[+-]\d)")
# Stands in a workbook's text for a formula that was never calculated.
UNSAVED = "#UNSAVED!"
RECALCULATE = "open the workbook in a spreadsheet, and save it"


def _grammar(mark: str, grouped: bool) -> re.Pattern[str]:
    whole = r"\d+"
    if grouped:  # In threes, or in the Indian way, as 12,34,567.
        gap = f"(?P<gap>[{OTHER_MARK[mark]} '])"
        whole = rf"[1-9]\d{{0,2}}{gap}(?:(?:\d{{3}}(?P=gap))*|(?:\d{{2}}(?P=gap))*)\d{{3}}"
        return re.compile(rf"[+-]?{whole}(?:[{mark}]\d*)?", re.ASCII)
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


UNGROUPED = {mark: _grammar(mark, grouped=False) for mark in OTHER_MARK}
GROUPED = {mark: _grammar(mark, grouped=True) for mark in OTHER_MARK}
PLAIN = UNGROUPED["."]
# Looser than the above: whatever was meant as a number, with a sign of currency or percent too.
NUMERAL = re.compile(
    rf"[-+( ]*(?:{_SIGN}[-+( ]*)?[.,]?\d[\d.,' ]*(?:[eE][+-]?\d+|[dD][+-]\d+)?"
    rf"(?:[-)%{CURRENCIES}][-)%{CURRENCIES} ]*| +[-)%{CURRENCIES} ]*)?"
)


def tidy(cell: str) -> str:
    return trimmed(cell).translate(LOOKALIKES)


def is_numeral(cell: str) -> bool:
    return NUMERAL.fullmatch(tidy(cell)) is not None or cell == UNSAVED


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or a sign that one is missing, and so is not a name."""
    return is_numeral(cell) or bool(MISSING.fullmatch(tidy(cell)) or DASH.fullmatch(tidy(cell)))


def unit_of(cell: str) -> str:
    """Return a number's percent or currency sign, if it has one."""
    return found[0] if (found := UNIT.search(tidy(cell))) else ""


def readings(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark that can read it."""
    text = _FORTRAN_EXPONENT.sub("e", tidy(cell))
    is_percent = "%" in text
    if UNIT.search(text) and (parts := _WITH_UNIT.fullmatch(text)):
        text = "".join(filter(None, parts.groups()))
    if negative := NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    values = {}
    for mark in OTHER_MARK:
        if UNGROUPED[mark].fullmatch(text):
            values[mark] = float(text.replace(mark, "."))
        elif match := GROUPED[mark].fullmatch(text):
            values[mark] = float(text.replace(match["gap"], "").replace(mark, "."))
    if is_percent:  # Moving the point gives the float of 0.031, which dividing 3.1 may not.
        return {mark: float(Decimal(repr(value)).scaleb(-2)) for mark, value in values.items()}
    return values


def evident_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that only one mark can read."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(values := readings(cell)) == 1:
            return next(iter(values))
    return None


class Notation:
    """One file's way of writing numbers. It never guesses whether 1.234 is above a thousand.

    ``mark`` is None where no cell shows it, and is then taken to be ``usual``. ``cells`` runs
    through the file's cells afresh.
    """

    def __init__(
        self, mark: str | None, usual: str | None, stated: bool, cells: Callable[[], Iterable[str]]
    ) -> None:
        self.mark = mark or usual
        self._is_shown = mark is not None
        self._stated = stated
        self._cells = cells
        self._simple = re.compile(f"[-+0-9eE {self.mark or ''}]*")
        self._is_percent: dict[int, bool] = {}  # By column, as its first number has it.
        self._currencies: dict[int, str] = {}
        self._has_percent = False

    def simple_row(self, cells: list[str]) -> list[float] | None:
        """Return a row's values quickly, if all are plainly written, as those above were."""
        if self._has_percent or len(self._is_percent) < len(cells):
            return None
        if not self._simple.fullmatch("".join(cells)):
            return None
        if self.mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            values = list(map(float, cells))
        except ValueError:
            return None
        return values if math.isfinite(sum(values)) else None

    def read(self, cell: str, column: int) -> float:
        """Return a cell's value, or raise a ValueError that says what is wrong with it."""
        shown = f"{trimmed(cell)!r:.60}"
        values = readings(cell)
        if not values:
            if DASH.fullmatch(tidy(cell)):
                return 0.0
            if cell == UNSAVED:
                raise ValueError(f"the formula has no saved value; {RECALCULATE}")
            advice = "; save it without its format" if is_numeral(cell) else ""
            kind = "a plain number" if advice else "a number"
            raise ValueError(
                f"{shown} is not {kind}{advice}" if tidy(cell) else "the cell is empty"
            )
        self._check_unit(unit_of(cell), column, shown)
        if self.mark is not None and self.mark not in values:
            raise ValueError(f"{shown} does not fit the file's decimal mark, {self.mark!r}")
        if len(set(values.values())) > 1 and not self._settles(cell):
            raise ValueError(
                f"{shown} is ambiguous: pass decimal='.' to read it as {values['.']:g}, "
                f"or decimal=',' to read it as {values[',']:g}"
            )
        value = values[self.mark or "."]
        if not math.isfinite(value):
            raise ValueError(f"{shown} is too large for a float")
        return value

    def _check_unit(self, unit: str, column: int, shown: str) -> None:
        self._has_percent |= unit == "%"
        if self._is_percent.setdefault(column, unit == "%") != (unit == "%"):
            raise ValueError(
                f"{shown} makes the column mix percentages with plain numbers; write all one way"
            )
        if unit and (first := self._currencies.setdefault(column, unit)) != unit:
            raise ValueError(f"{shown} makes the column mix currencies, {first} and {unit}")

    def _settles(self, cell: str) -> bool:
        if unit_of(cell) not in ("", "%"):
            # Money seldom has three decimals, so 1.200 € is not taken for 1.2 without evidence.
            is_english = re.match(rf"[-+( ]*(?:[$£¥]|[{CURRENCIES}].*,)", tidy(cell))
            return self._is_shown or bool(is_english)
        if self.mark is None:
            return False
        return self.mark in tidy(cell) or self._stated or self._groups_digits

    @cached_property
    def _groups_digits(self) -> bool:
        """Whether some cell, such as 1.234,5, shows that the other mark separates thousands."""
        other = OTHER_MARK[self.mark or "."]
        return any(other in cell and list(readings(cell)) == [self.mark] for cell in self._cells())
