"""Using a report's what-if part as a reader does: through its controls, and by what it shows."""

import json
import re
from typing import NamedTuple

_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_WORDS = {"": 1, "million": 1e6, "billion": 1e9}
_HELPERS = """
window.type = (field, value) => {
  if (field.options) field.selectedIndex = [...field.options].findIndex((o) => o.text === value);
  else field.value = value;
  if (field.selectedIndex < 0) throw new Error(`There is no option ${value}`);
  field.dispatchEvent(new Event("input", { bubbles: true }));
};
window.fieldOf = (name, key) => [...document.querySelectorAll(`#what-if-form [name=${key}]`)].find(
  (field) => [name, `${name}: ${key}`].includes(field.ariaLabel));
window.rowsOf = (id) => [...document.getElementById(id).rows].map((row) => [...row.cells].map(
  (cell) => [...cell.childNodes].map((node) => node.textContent)));
"""


class Shown(NamedTuple):
    """A result as it is written. A bound has no value."""

    value: float | None
    low: float
    high: float

    def holds(self, truth, slack=0):
        return self.low - slack <= truth <= self.high + slack


def number(text):
    if match := re.fullmatch(r"1 in ([\d,.]+) ?(\w*)", text):
        return 1 / (float(match[1].replace(",", "")) * _WORDS[match[2]])
    value = float(text.rstrip("%").replace("×10", "e").translate(_SUPERSCRIPTS))
    return value / 100 if text.endswith("%") else value


def result(cell):
    """Return what a cell shows, which is its text if it has no number."""
    if len(cell) == 1:
        return cell[0]
    if cell[0].startswith("at most "):
        return Shown(None, 0, number(cell[0].removeprefix("at most ")))
    return Shown(number(cell[0]), *map(number, cell[1].split(" to ")))


class WhatIfPage:
    def __init__(self, tab, path):
        self.tab = tab
        tab.open(path)
        tab.evaluate(_HELPERS)

    def choose(self, choice):
        """Reset the form, and type each input's settings."""
        script = "document.getElementById('what-if-reset').click();"
        for name, setting in choice.items():
            for key, value in setting.items():
                script += "type(fieldOf({}, {}), {});".format(*map(json.dumps, (name, key, value)))
        self.tab.evaluate(script)

    def set(self, field, value):
        self.tab.evaluate(f"type(document.getElementById('what-if-{field}'), {json.dumps(value)})")

    def text(self, part):
        return self.tab.evaluate(f"document.getElementById('what-if-{part}').innerText")

    def rows(self, table):
        return {row[0][0]: row[1:] for row in self.tab.evaluate(f"rowsOf('what-if-{table}')")}

    def chances(self):
        return {name: result(cells[1]) for name, cells in self.rows("limits").items()}

    def quantiles(self):
        """Return each output's 5% point, median and 95% point."""
        return {name: list(map(result, cells[1:])) for name, cells in self.rows("outputs").items()}
