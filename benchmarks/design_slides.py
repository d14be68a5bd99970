"""Repeat Sandia's comparison of grouped and ordinary Latin hypercubes, and draw its figure.

OMP_NUM_THREADS=1 python benchmarks/design_slides.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from functions import TARGETS, Problem, cube, isotropic
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import pdist

from prefect_uq.samplers import GroupedLHS, LatinHypercube

# Where the figure is saved.
FIGURE = Path(__file__).parents[1] / "docs/images/design-slides.png"
# The number of seeds over which medians are taken.
TRIALS = 30
# The number of groups in a design, which are also its cross-validation folds.
FOLDS = 8
# The number of fresh points on which a surrogate's true error is measured.
TEST_POINTS = 4096
# The kinds of design that are compared, with the colour of each in the figure.
COLOURS = {
    "ordinary": "#D55E00",
    "grouped": "#0072B2",
    "grouped, maximin": "#009E73",
    "grouped, discrepancy": "#CC79A7",
}
# The `optimization` of each kind of grouped design.
CRITERIA = {
    "grouped": "random_search",
    "grouped, maximin": "maximin",
    "grouped, discrepancy": "discrepancy",
}
# The group sizes that are tried.
SIZES = 4, 8, 16, 32, 64
# Each study has a title, the label of its x axis, and a problem and a group size for each x.
STUDIES = [
    ("2-D front", "Group size", {g: (TARGETS["front_2d"], g) for g in SIZES}),
    ("Borehole", "Group size", {g: (TARGETS["borehole"], g) for g in SIZES}),
    (
        "Isotropic, 400 runs",
        "Inputs",
        {d: (Problem(isotropic, cube(d)), 50) for d in (2, 4, 6, 10)},
    ),
]


def phi(x):
    square = pdist(x, "sqeuclidean")
    return np.sum(1 / (square * np.square(np.square(square)))) ** 0.1


def ordinary(d, n, seed):
    """Return the ordinary Latin hypercube with the lowest φ among 50 random ones."""
    engine = LatinHypercube(d, rng=seed)
    return min((engine.random(n) for _ in range(50)), key=phi)


def design(kind, d, group_size, groups, seed):
    if kind == "ordinary":
        return ordinary(d, groups * group_size, seed)
    engine = GroupedLHS(d, group_size=group_size, optimization=CRITERIA[kind], rng=seed)
    return engine.random(groups * group_size)


def trial(kind, problem, group_size, seed):
    """Return the groups' mean φ, and the root mean square cross-validation and true errors."""
    d = len(problem.inputs)
    x = design(kind, d, group_size, FOLDS, seed)
    y = problem(problem.values(x))
    fold = np.arange(len(x)) // group_size
    held_out = [
        RBFInterpolator(x[fold != k], y[fold != k])(x[fold == k]) - y[fold == k]
        for k in range(FOLDS)
    ]
    test = LatinHypercube(d, rng=1000 + seed).random(TEST_POINTS)
    true = RBFInterpolator(x, y)(test) - problem(problem.values(test))
    groups = np.mean([phi(x[fold == k]) for k in range(FOLDS)])
    return groups, np.sqrt(np.mean(np.square(held_out))), np.sqrt(np.mean(true**2))


def growth(kind, d, seed, group_size=16):
    """Return φ of the whole design at each size from 8 groups to 16."""
    if kind == "ordinary":
        small = [ordinary(d, group_size, [seed, k]) for k in range(1, 9)]
        x = np.vstack([ordinary(d, 8 * group_size, seed), *small])
    else:
        x = design(kind, d, group_size, 16, seed)
    return [phi(x[: k * group_size]) for k in range(8, 17)]


def main():
    figure, axes = plt.subplots(2, 4, figsize=(14, 6.6), layout="constrained")
    for (title, label, cases), (top, bottom) in zip(STUDIES, axes.T, strict=False):
        print(f"\n{title}: median group phi, CV error and true error")
        for kind, colour in COLOURS.items():
            found = [
                [trial(kind, *case, seed) for seed in range(TRIALS)] for case in cases.values()
            ]
            groups, cv, true = np.median(found, axis=1).T
            for row in zip(cases, groups, cv, true, strict=True):
                print(f"  {kind:20} {label} {row[0]:3}", *(f"{v:8.4g}" for v in row[1:]))
            top.plot(list(cases), groups, "o-", color=colour, label=kind)
            bottom.plot(list(cases), cv / true, "o-", color=colour)
        bottom.axhline(1, color="0.4", linewidth=0.8)
        top.set(title=title, ylabel="φ of one group", yscale="log")
        bottom.set(ylabel="8-fold CV error / true error")
        for axis in top, bottom:
            axis.set(xlabel=label, xscale="log" if label == "Group size" else "linear")
            axis.set_xticks(list(cases), map(str, cases))
            axis.set_xticks([], minor=True)

    for d, axis in zip((2, 8), axes[:, 3], strict=True):
        print(f"\nAdding groups of 16 in {d}-D: median phi from 8 groups to 16")
        for kind, colour in COLOURS.items():
            values = np.median([growth(kind, d, seed) for seed in range(TRIALS)], axis=0)
            print(f"  {kind:20}", *(f"{v:7.2f}" for v in values))
            axis.plot(range(8, 17), values, "o-", color=colour)
        axis.set(title=f"Adding groups of 16, {d}-D", xlabel="Groups", ylabel="φ of the design")
    for axis in axes[0, :3]:
        axis.yaxis.set_major_formatter("{x:g}")
        axis.yaxis.set_minor_formatter(lambda v, _: f"{v:g}" if f"{v:e}"[0] in "2346" else "")
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(FIGURE, dpi=90)


if __name__ == "__main__":
    main()
