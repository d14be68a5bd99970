"""Random solver listings in Fortran's and C's formats, each with a question and its true answer."""

import random
from dataclasses import dataclass, field

import numpy as np

from prefect_uq.simulators.readers import read_outputs
from prefect_uq.store.outcome import RunFailed
from prefect_uq.study.simulator import SimulatorSettings

TITLES = [
    "Node depths",
    "Pump curve",
    "Link Flow Summary",
    "Tank Level Summary",
    "REACTION FORCES",
    "Convergence history",
    "Error norms",
    "stresses for set EALL",
    "Results at station 12",
    "Loading",
]
COLUMNS = ["DISP", "FORCE", "UX", "UY", "Temp", "Flow", "Head", "CL", "CD", "Sxx", "p", "rho"]
BANNERS = [
    " ACME SOLVER  Version 2.1",
    " Run 7",
    " 1 1 Flow speed fixed          Density fixed",
    " Started 06/01/2020 12:30:05",
    " Mach =   0.300     Re =     1.000 e 6",
    " Copyright (c) 1998, 2004",
    " **************************",
    " *   Release 12 build 40  *",
    " # 1 2 3 4",
    " Number of nodes ....... 120",
]
MESSAGES = [
    " WARNING: step size reduced to 1.0E-03",
    " *** WARNING 12 *** matrix is ill-conditioned",
    " step 4 did not converge, retrying",
    "# restart 2 0.5 0.25",
]
FOOTERS = [" Elapsed time: 12.5 s", " Iterations 12", " Done.", " CPU = 0.25"]
NAMES = ["inlet", "outlet", "wall", "River", "Lake", "hub", "tip", "base", "roof", "deck"]


def fortran(value, kind, width, decimals):
    """Write a number as Fortran's I, F, E, D or ES edit descriptor does."""
    if kind == "I":
        text = str(round(value))
    elif kind == "F":
        text = f"{value:#.{decimals}f}"
        if len(text) > width and abs(value) < 1:
            text = text.replace("0.", ".", 1)
    else:
        shift = kind != "ES"
        mantissa, exponent = f"{abs(value):.{decimals - shift}E}".split("E")
        power = int(exponent) + (shift and value != 0)
        digits = "0." + mantissa.replace(".", "") if shift else mantissa
        letter = "" if abs(power) > 99 else kind[0]
        text = f"{'-' * (value < 0)}{digits}{letter}{power:+03d}"
        if len(text) > width and shift:
            text = text.replace("0.", ".", 1)
    return text.rjust(width) if len(text) <= width else "*" * width


def printed_value(text):
    """Return the number that a field shows, or None if it has overflowed."""
    text = text.strip(" \t,;").replace("D", "E").replace("e", "E").replace("nan", "*")
    if "E" not in text and text[1:].count("+") + text[1:].count("-"):
        text = f"{text[:-4]}E{text[-4:]}"
    return None if "*" in text else float(text)


@dataclass
class Printed:
    """One table as it was written. `cells` has each row's fields, labels first."""

    title: str
    widths: list
    names: list
    labels: int
    has_header: bool
    cells: list = field(default_factory=list)
    # The header's line, if the table is in a free format and so has no widths.
    header: str | None = None

    def has_hidden_seam(self):
        """Tell whether two fields touch in every row with no sign between, as 1 and 23.5 may.

        No reader could know, unless it has the widths, or a header sets the two names well apart.
        """
        return bool(self.cells) and any(
            all(row[k][0] not in " -*" and row[k - 1][-1] != " " for row in self.cells)
            and not (self.has_header and len(self.names[k]) < self.widths[k] - 1)
            for k in range(1, len(self.widths))
        )


def random_column(rng, rows):
    """Return a format's width and its fields. Some are so narrow that they touch or overflow."""
    kind = rng.choice(["F", "F", "F", "E", "ES", "D", "I"])
    decimals, digits = rng.randint(1, 6), rng.randint(1, 5)
    slack = rng.choice([0, 1, 1, 2, 2, 3, 3, 4, 5])
    signs = rng.choice([[1], [1], [-1], [1, -1]])
    if kind in "IF":
        width = digits + (decimals + 1) * (kind == "F") + slack
        sizes = [rng.uniform(0, 10 ** rng.uniform(digits - 2, digits)) for _ in range(rows)]
        sizes = [size * (1000 if rng.random() < 0.01 else 1) for size in sizes]
    else:
        decimals += 1
        width = decimals + 6 + slack
        span = 140 if rng.random() < 0.05 else 9
        sizes = [10 ** rng.uniform(-span, span) for _ in range(rows)]
    width = max(width, 3)
    return width, [fortran(rng.choice(signs) * size, kind, width, decimals) for size in sizes]


def random_labels(rng, rows):
    """Return the first columns of a table, each as its name, its width and its fields."""
    match rng.choice(["count", "count", "time", "id", "name", "date"]):
        case "count":
            first, width = rng.choice([0, 1, 1, 98]), rng.randint(4, 8)
            return [("NO", width, [fortran(first + k, "I", width, 0) for k in range(rows)])]
        case "time":
            times = np.cumsum([rng.choice([0.1, 0.1, 0.25]) for _ in range(rows)]).tolist()
            kind, width = rng.choice([("F", 9), ("ES", 12), ("E", 13)])
            return [("TIME", width, [fortran(time, kind, width, 4) for time in times])]
        case "id":
            prefix = rng.choice(["J", "C-", "N_"])
            return [("Name", 8, [f" {prefix}{k + 1}".ljust(8) for k in range(rows)])]
        case "name":
            return [("Name", 10, [f" {name}".ljust(10) for name in rng.sample(NAMES, rows)])]
    times = [f" 00:{5 * k:02}:00" for k in range(rows)]
    return [("Date", 11, [" 06/01/2020"] * rows), ("Clock", 9, times)]


def random_table(rng, title, has_header):
    rows = rng.choice([0, 1, 1, 2, 3, 3, 4, 5, 6, 8, 10])
    labels = random_labels(rng, rows)
    columns = [(name, *random_column(rng, rows)) for name in rng.sample(COLUMNS, rng.randint(1, 5))]
    names, widths, fields = zip(*labels, *columns, strict=True)
    names = [name[: width - 1] for name, width in zip(names, widths, strict=True)]
    cells = [list(row) for row in zip(*fields, strict=True)]
    return Printed(title, list(widths), names, len(labels), has_header, cells)


def in_free_format(rng, table, separator):
    """Write a table again as C's %g does, with numbers of any length between separators."""
    pad = rng.choice([0, 0, 14]) * (separator == " ")

    def shortened(text):
        value = printed_value(text)
        return "nan" if value is None else f"{value:.{rng.randint(1, 6)}g}"

    def joined(fields):
        first, *rest = (text.strip() for text in fields)
        return [first.ljust(pad), *(separator + text for text in rest)]

    labels = table.labels
    table.cells = [joined(row[:labels] + list(map(shortened, row[labels:]))) for row in table.cells]
    table.header = "".join(joined(table.names))


def lines_of(rng, table, style):
    title = f" {table.title}"
    rule = " " + style["rule"] * len(table.title)
    lines = {
        "plain": [title],
        "underlined": [title, rule],
        "boxed": [rule, title, rule],
        "framed": [f" *** {table.title} ***"],
    }[style["title"]] + [""] * style["gap"]
    header = []
    if table.has_header and table.header:
        header.append(table.header)
    elif table.has_header:
        pairs = list(zip(table.names, table.widths, strict=True))
        header.append("".join(f" {n}".ljust(w) if n == "Name" else n.rjust(w) for n, w in pairs))
        if style["header"] == "dashes":
            header.append("".join(" " + "-" * (width - 1) for width in table.widths))
        elif style["header"] == "rule":
            header.append(style["rule"] * (sum(table.widths) + 2))
    lines += header
    for k, row in enumerate(table.cells):
        if k and rng.random() < 0.04:
            lines += rng.choice([[rng.choice(MESSAGES)], ["", rng.choice(MESSAGES), ""], [""]])
        elif k > 1 and header and rng.random() < 0.02:
            lines += ["", f"\f ACME SOLVER{'PAGE 2':>40}", "", *header]
        lines.append("".join(row))
    if table.cells and rng.random() < 0.1:
        lines += [""] * rng.randint(0, 1) + [rng.choice(FOOTERS)]
    return [*lines, ""]


def random_case(seed):
    """Return a listing, an output's keys, and the true value, which is None if there is none."""
    rng = random.Random(seed)
    style = {
        "title": rng.choice(["plain", "plain", "underlined", "boxed", "framed"]),
        "rule": rng.choice("-*="),
        "gap": rng.randint(0, 1),
        "header": rng.choice(["bare", "dashes", "rule"]),
    }
    has_header = rng.random() < 0.7
    tables = [random_table(rng, t, has_header) for t in rng.sample(TITLES, rng.randint(1, 4))]
    lines = [*rng.sample(BANNERS, rng.randint(0, 4)), ""]
    separator = rng.choice([" ", " ", "  ", "\t", ",", ", ", ";"]) if rng.random() < 0.2 else None
    for table in tables:
        if separator:
            in_free_format(rng, table, separator)
        lines += lines_of(rng, table, style)

    table = rng.choice(tables)
    place = rng.randrange(table.labels, len(table.widths))
    spec = {"column": table.names[place] if has_header and rng.random() < 0.5 else place + 1}
    if len(tables) > 1 or not (table.cells or has_header) or rng.random() < 0.5:
        spec["heading"] = table.title
    if not separator and (rng.random() < 0.2 or table.has_hidden_seam()):
        spec["widths"] = table.widths
    values = [printed_value(row[place]) for row in table.cells]
    row = rng.randrange(len(values) or 1)
    match rng.choice(["last", "number", "name", "array", "sum", "max"]):
        case "last":
            values = values[-1:]
        case "name" if table.names[0] == "Name" and values:
            spec["row"], values = table.cells[row][0].strip(), [values[row]]
        case "number" | "name":
            spec["row"], values = row + 1, values[row : row + 1]
        case "array":
            spec["dimension"] = "row"
        case reduction:
            spec["reduce"] = reduction
    if not values or None in values:
        return "\n".join(lines), spec, None
    combine = {"sum": np.sum, "max": np.max}.get(spec.get("reduce"), lambda v: v[0])
    return "\n".join(lines), spec, np.array(values if "dimension" in spec else combine(values))


def outcome_of(seed, folder):
    """Read one random listing. It is "right", "wrong", "refused", or has "no value" to read."""
    text, spec, truth = random_case(seed)
    (folder / "listing").write_text(text)
    settings = SimulatorSettings(command=["solver"], outputs={"y": spec | {"file": "listing"}})
    try:
        value = read_outputs(folder, settings, settings.outputs)["y"]
    except RunFailed:
        return "no value" if truth is None else "refused"
    is_right = truth is not None and value.shape == truth.shape
    return "right" if is_right and np.allclose(value, truth, rtol=1e-12, atol=0) else "wrong"
