"""The report's what-if part in headless Chromium: its size, its speed, and its intervals.

python benchmarks/what_if.py [speed] [intervals]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401
import numpy as np
from scipy import stats

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from browser import browser
from what_if_page import WhatIfPage
from what_if_studies import PROBLEMS, Problem, comparisons

INPUTS = 30
OUTPUTS = 10
LIMITS = 3
RUNS = 128
SEEDS = 1
CHOICES = 20
# Times one use of a control until the browser has drawn the next frame.
TIMED = """async function timed(field, value) {
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done, 50)));
  const start = performance.now();
  type(field, value);
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now() - start;
}"""


def large_problem():
    laws = {f"x{k}": stats.norm() if k % 2 else stats.uniform(-2, 4) for k in range(INPUTS)}
    rng = np.random.default_rng(0)
    slopes = np.array([rng.permutation(0.75 ** np.arange(INPUTS)) for _ in range(OUTPUTS)])

    def model(**x):
        sums = slopes @ np.array(list(x.values()))
        return {f"y{k}": y + 0.05 * y**2 for k, y in enumerate(sums)}

    limits = {f"p{k}": {"output": f"y{k}", "above": 4 + k} for k in range(LIMITS)}
    tables = {"probabilities": limits, "design": {"size": RUNS}, "stop": {"max_runs": RUNS}}
    return Problem(laws, model, None, tables, outputs=[f"y{k}" for k in range(OUTPUTS)])


def speed(tab, folder):
    path = large_problem().report(folder / "large")
    measure_speed(tab, path)


def measure_speed(tab, path):
    WhatIfPage(tab, path)
    opened = tab.evaluate("performance.getEntriesByType('navigation')[0].loadEventEnd")
    print(f"{path.stat().st_size / 1e6:.2f} MB, opened in {opened:.0f} ms")
    tab.evaluate(TIMED)
    target, goal = (f"document.getElementById('what-if-{name}')" for name in ("target", "goal"))
    uses = {
        "One spread": [f"fieldOf('x1', 'spread'), {value}" for value in range(99, 59, -2)],
        "A spread, with up to all 30 changed": [
            f"fieldOf('x{k}', 'spread'), 97" for k in range(INPUTS)
        ],
        "The goal": [f"{goal}, {value}" for value in range(100, 2000, 200)],
        "The limit or output to improve": [
            f"{target}, {target}.options[{k}].text" for k in range(1, LIMITS + OUTPUTS)
        ],
    }
    tab.call("Performance.enable", timeDomain="threadTicks")
    print("| Control | Processor, ms: median | Longest | Clock, ms: median | Longest |")
    print("| --- | --- | --- | --- | --- |")
    for name, arguments in uses.items():
        times = np.transpose([one_use(tab, one) for one in arguments])
        print(f"| {name} |", *(f"{np.median(ms):.0f} | {max(ms):.0f} |" for ms in times))
    assert not tab.problems, tab.problems


def one_use(tab, arguments):
    """Return the milliseconds of the page's own processor time, and those of the clock."""

    def used():
        metrics = tab.call("Performance.getMetrics")["metrics"]
        return 1000 * next(one["value"] for one in metrics if one["name"] == "TaskDuration")

    before, clock = used(), tab.evaluate(f"timed({arguments})")
    return used() - before, clock


def random_choice(problem, rng):
    choice = {}
    for name in rng.choice(list(problem.laws), rng.integers(1, 3), replace=False).tolist():
        law, kind = problem.laws[name], rng.integers(3)
        if kind == 0:
            start, width = rng.uniform(size=2)
            width = 0.1 + 0.8 * width
            low, high = law.ppf(start * (1 - width) + np.array([0, width])).round(3)
            choice[name] = {"from": low, "to": high}
        else:
            choice[name] = {"spread": int(rng.integers(20, 95))}
            if kind == 2:
                choice[name]["shift"] = round(rng.uniform(-1, 1) * law.std(), 2)
    return choice


def intervals(tab, folder):
    print(
        "| Study | Quantiles given | Held | Chances given | Held |\n| --- | --- | --- | --- | --- |"
    )
    for name, problem in PROBLEMS.items():
        held, asked = {True: [], False: []}, {True: 0, False: 0}
        for seed in range(1, SEEDS + 1):
            page = WhatIfPage(tab, problem.report(folder / f"{name}{seed}", seed))
            rng, limits = np.random.default_rng(seed), page.chances()
            for _ in range(CHOICES):
                page.choose(choice := random_choice(problem, rng))
                asked[True] += len(limits)
                asked[False] += 3 * len(page.quantiles())
                for subject, _, _, holds in comparisons(page, problem.draws(choice, 100_000)):
                    held[subject in limits].append(holds)
        cells = (f"{len(held[k]) / asked[k]:.0%} | {np.mean(held[k]):.1%}" for k in (False, True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as folder, browser(Path(folder, "profile")) as tab:
        for part in sys.argv[1:] or ("speed", "intervals"):
            {"speed": speed, "intervals": intervals}[part](tab, Path(folder))
