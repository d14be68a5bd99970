"""The indices' part of the report."""

import numpy as np

from prefect_uq.display.blocks import (
    MAX_SUBJECTS_WITH_FIGURES,
    NEGLIGIBLE,
    Block,
    Bullets,
    Details,
    Heading,
    Paragraph,
    Plot,
    ShareGrid,
    Table,
)
from prefect_uq.errors import CampaignError
from prefect_uq.questions.indices import correlation_words, ranking, tables, words
from prefect_uq.questions.indices.results import IndexResults

# The numbers under a figure are shown at once if they have at most this many rows.
_MAX_OPEN_ROWS = 12
# The overview has a column for each output, unless they outnumber both the inputs and this.
_MAX_OUTPUT_COLUMNS = 5


def opening(results: IndexResults) -> list[Block]:
    """Return a sentence on a single output, or for several a sentence and a grid of shares."""
    outputs = list(results.outputs)
    if len(outputs) < 2 or not results.stored.by_output:
        return [Paragraph(words.finding(results, output), "finding") for output in outputs]
    shares, left_out = tables.overview(results)
    if not shares:
        return []
    grid = ShareGrid("Input", shares)
    if len(outputs) > max(len(shares), _MAX_OUTPUT_COLUMNS):
        by_output = {k: {name: row[k] for name, row in shares.items()} for k in outputs}
        grid = ShareGrid("Output", by_output)
    caption = "The share of each output's variance that involves each input (its total index)"
    if ranking.ranks_by_shapley(results):
        caption = "Each input's fair share of each output's variance (its Shapley effect)"
    caption += ", with a 95% interval."
    if left_out:
        caption += f" The other {left_out} inputs have under 1% in every output."
    return [Paragraph(words.overview(results), "finding"), grid, Paragraph(caption, "quiet")]


def sections(results: IndexResults) -> list[Block]:
    """Return a section for each output that has been analysed, and one on the design."""
    blocks: list[Block] = []
    for number, output in enumerate(results.stored.by_output):
        blocks += _output_section(results, output, number < MAX_SUBJECTS_WITH_FIGURES)
    caption = (
        "Where the runs lie. Each leading input goes from its lowest values (0) to its highest "
        "(1). Colours mark the groups by which the design grows. At most 2,000 runs are shown."
    )
    return [*blocks, Heading("The runs"), Plot("design", None, "Design", caption)]


def _output_section(results: IndexResults, output: str, has_figures: bool) -> list[Block]:
    def numbers(table: Table) -> Details:
        return Details(table, is_open=has_figures and len(table.rows) <= _MAX_OPEN_ROWS)

    blocks: list[Block] = [Heading(output)]
    if len(results.outputs) > 1:
        blocks.append(Paragraph(words.finding(results, output), "finding"))
    blocks.append(Paragraph(words.source_in_full(results, output)))
    blocks.append(tables.statistics(results, output))
    if (shapley := tables.shapley(results, output)).rows:
        blocks.append(Heading("Each input by itself", 3))
        blocks.append(Bullets(correlation_words.advice(results, output)))
        if has_figures:
            caption = (
                "Shapley effect: the input's fair share of the variance. Full first order: what "
                "knowing it would explain, through its correlations too. Independent total: what "
                "it explains once all the others are known."
            )
            blocks.append(Plot("shapley", output, "", caption))
        blocks.append(numbers(shapley))
    if has_figures and (results.inputs.factors > 1 or not shapley.rows):
        caption = (
            "First order: the share of the variance that an input causes by itself. Total: that "
            "plus all its interactions, so totals can add to more than 1."
        )
        if results.inputs.are_dependent:
            caption += f" {results.inputs.kind_of_dependence.capitalize()} inputs count as one."
        blocks.append(Plot("indices", output, "Sobol' indices", caption))
    blocks.append(numbers(tables.sobol(results, output)))
    if has_figures:
        return [*blocks, *_further_figures(results, output)]
    remark = (
        f"Figures are shown for the first {MAX_SUBJECTS_WITH_FIGURES} outputs. In Python, "
        "Result.plot draws the others."
    )
    return [*blocks, Paragraph(remark, "quiet")]


def _further_figures(results: IndexResults, output: str) -> list[Plot]:
    """Return the figures that follow an output's indices, without those that would say nothing."""
    effects = "The output as one of the leading inputs moves"
    if results.outputs[output].shape:
        effects = "The output at a low (5%), middle and high (95%) value of each leading input"
    effects += ", averaged over all the others, from the surrogate."
    if results.inputs.are_dependent:
        effects += f" {results.inputs.kind_of_dependence.capitalize()} inputs move with it."
    figures = {
        "elements": (
            "Indices along the output",
            "Each leading input's share of the variance along the output. The band is the total's "
            "95% interval.",
        ),
        "interactions": (
            "Interactions",
            "The share that each pair of the leading inputs causes together, beyond what each "
            "does alone. Bold where the 95% interval excludes zero.",
        ),
        "effects": ("Main effects", effects),
        "distribution": ("Distribution", "The spread that the uncertain inputs give the output."),
        "convergence": (
            "Convergence",
            "How the errors fell as runs were added. The surrogate's is a share of the output's "
            "standard deviation. The indices' is the furthest that an interval reaches from its "
            "index.",
        ),
        "held_out": (
            "Held-out predictions",
            "Each run beside the prediction of a surrogate that was fitted without it.",
        ),
    }
    # While no input is known to matter, effects and interactions would show only a guess.
    if not any(map(ranking.is_informative, ranking.leading_shares(results, output).values())):
        del figures["effects"], figures["interactions"]
    elif not _has_interacting_pair(results, output):
        del figures["interactions"]
    if results.stored.history.sizes["check"] < 2:
        del figures["convergence"]
    return [Plot(kind, output, title, caption) for kind, (title, caption) in figures.items()]


def _has_interacting_pair(results: IndexResults, output: str) -> bool:
    """Tell whether some pair surely interacts. With only two inputs, no figure need say which."""
    rows = ranking.factors(results, output)
    # A pair's index cannot exceed what either of its inputs has beyond its first-order index.
    may_interact = [row.total["value"] - row.first["value"] >= NEGLIGIBLE for row in rows]
    if len(rows) <= 2 or sum(may_interact) < 2:
        return False
    try:
        pairs = results.pairs(output)
    except CampaignError:
        return False
    return bool(np.any((pairs.value >= NEGLIGIBLE) & (pairs.low > 0)))
