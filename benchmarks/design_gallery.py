"""Draw the designs side by side for the docs.

python benchmarks/design_gallery.py
"""

from pathlib import Path

import matplotlib.pyplot as plt

from prefect_uq.samplers import metrics
from prefect_uq.samplers.comparison import draw

# Where the figure is saved.
FIGURE = Path(__file__).parents[1] / "docs/images/designs.png"
# The method and the options of each panel.
PANELS = [
    ("grouped_lhs", {"optimization": "none"}),
    ("grouped_lhs", {"optimization": "maximin"}),
    ("grouped_lhs", {"optimization": "discrepancy"}),
    ("boslhs", {}),
    ("sobol", {}),
    ("halton", {}),
    ("faure", {}),
    ("additive_recurrence", {}),
    ("random", {}),
    ("lhs", {}),
    ("lhs", {"symmetric": True}),
    ("improved_lhs", {}),
    ("voronoi_lhs", {}),
    ("propagated_lhs", {}),
    ("orthogonal_array", {"latinized": True}),
    ("stratified", {}),
    ("full_factorial", {}),
    ("subset", {"algorithm": "exchange"}),
]


def main():
    figure, axes = plt.subplots(3, 6, figsize=(13, 8.4), layout="constrained")
    for (method, options), axis in zip(PANELS, axes.flat, strict=True):
        x = draw(method, 2, 64, seed=0, group_size=8, options=options)
        axis.scatter(*x[16:].T, s=14, color="#0072B2", label="the other 48")
        axis.scatter(*x[:16].T, s=18, color="#D55E00", marker="s", label="the first 16 runs")
        setting = "".join(f", {k if v is True else v}" for k, v in options.items())
        axis.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect=1)
        axis.set_title(method + setting, fontsize=10)
        axis.set_xlabel(f"φ {metrics.phi_p(x):.1f}    CD {metrics.discrepancy(x):.3f}")
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles[::-1], labels[::-1], loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(FIGURE, dpi=90)


if __name__ == "__main__":
    main()
