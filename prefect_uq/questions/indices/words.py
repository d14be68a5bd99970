"""Which inputs matter, in sentences that claim no more than the intervals allow."""

from prefect_uq.display.blocks import NOTABLE
from prefect_uq.display.names import MAX_NAMED, all_named, joined, named
from prefect_uq.display.numbers import Interval, percent
from prefect_uq.display.quantities import number
from prefect_uq.errors import count
from prefect_uq.questions.indices import ranking
from prefect_uq.questions.indices.ranking import Term
from prefect_uq.questions.indices.results import IndexResults

# Interactions are mentioned if they surely cause at least this share of the variance.
_MIN_INTERACTION_SHARE = 0.1


def finding(results: IndexResults, output: str) -> str:
    """Sum an output up, naming at most three inputs."""
    text = _inputs_that_matter(results, output)
    if share := ranking.noise(results, output):
        text += (
            f" Noise, which remains when every input is fixed, makes {share['value']:.0%} of the "
            f"variance ({percent(share)})."
        )
    return text


def overview(results: IndexResults) -> str:
    """Say which inputs matter most to each of several outputs, grouping those that agree."""
    by_leaders: dict[tuple[str, ...], list[str]] = {}
    for output in results.outputs:
        if shares := ranking.leading_shares(results, output):
            top = next(iter(shares.values()))
            tied = {name for name, share in shares.items() if share["high"] >= top["low"]}
            leaders = tuple(sorted(tied)) if ranking.is_informative(top) else ()
            by_leaders.setdefault(leaders, []).append(output)
    unknown, sentences = by_leaders.pop((), []), []
    for leaders, outputs in sorted(by_leaders.items(), key=lambda item: -len(item[1])):
        which = "every output" if len(outputs) == len(results.outputs) else all_named(outputs)
        sentences.append(f"{all_named(leaders)} matter{'s' * (len(leaders) == 1)} most to {which}.")
    if len(sentences) > MAX_NAMED + 1:
        sentences[MAX_NAMED:] = ["The table has the other outputs."]
    if unknown:
        sentences.append(
            f"The runs so far cannot tell which inputs matter to {all_named(unknown)}."
        )
    return " ".join(sentences)


def _inputs_that_matter(results: IndexResults, output: str) -> str:
    rows = [
        row._replace(name=ranking.label(results, row.name))
        for row in ranking.factors(results, output)
    ]
    if not rows:
        if output in results.stored.by_output and results.summary[output]["std"] == 0:
            return f"{named(output)} did not vary."
        return f"There are no indices for {named(output)} yet."
    shares = ranking.leading_shares(results, output)
    if not ranking.is_informative(top := next(iter(shares.values()))):
        return f"The runs so far cannot tell which inputs matter for {named(output)}."
    if ranking.ranks_by_shapley(results):
        return _fair_shares(output, shares, results.inputs.kind_of_dependence)
    leaders = [row for row in rows if row.total["high"] >= top["low"]]
    next_ones = [row for row in rows if row not in leaders and row.total["value"] >= NOTABLE]
    room = max(MAX_NAMED - len(leaders), 0)
    sentences = [
        _leaders(output, leaders),
        _followers(next_ones, room),
    ]
    parts = [row.first for row in rows] + list(filter(None, [ranking.noise(results, output)]))
    if sum(part["high"] for part in parts) < 1 - _MIN_INTERACTION_SHARE:
        alone = sum(part["value"] for part in parts)
        sentences.append(f"Interactions between inputs carry about {1 - alone:.0%}.")
    return " ".join(filter(None, sentences))


def _fair_shares(output: str, shares: dict[str, Interval], kind: str) -> str:
    notable = [name for name, share in shares.items() if share["value"] >= NOTABLE]
    names = (notable or list(shares))[:MAX_NAMED]
    parts = [f"{named(name)} ({percent(shares[name])})" for name in names]
    text = f"{named(output)} depends most on {joined(parts)}, by the Shapley effect, which shares "
    text += f"its variance out among {kind} inputs."
    return f"{text} {_others(len(notable[MAX_NAMED:]))}".strip()


def _others(count: int) -> str:
    subject = "One more input reaches" if count == 1 else f"Another {count} inputs reach"
    return f"{subject} {NOTABLE:.0%}." if count else ""


def _leaders(output: str, leaders: list[Term]) -> str:
    """Name the most important input, with any others whose intervals overlap its own."""
    top = leaders[0].total
    start = f"{named(output)} depends most on {all_named([row.name for row in leaders])}"
    share = f"is involved in {top['value']:.0%} of its variance ({percent(top)})."
    if len(leaders) == 1:
        return f"{start}, which {share}"
    return f"{start}, whose intervals overlap. The first {share}"


def _followers(rows: list[Term], room: int) -> str:
    """Name at most `room` of the next most important inputs, and count the rest."""
    shown = [f"{named(row.name)} ({row.total['value']:.0%})" for row in rows[:room]]
    text = f"Next come{'s' * (len(shown) == 1)} {joined(shown)}." if shown else ""
    return f"{text} {_others(len(rows) - len(shown))}".strip()


def _without_known_error(results: IndexResults, output: str) -> str:
    has_indices = results.summary[output]["index_error"] is not None
    is_fitted = has_indices and results.study.sensitivity.method != "direct"
    return "from a surrogate of unknown error" if is_fitted else "from the runs themselves"


def source(results: IndexResults, output: str) -> str:
    """Say whether an output's results come from a surrogate, and which, or from the runs."""
    found = results.summary[output]
    if found["mean"] is None:
        return "no results yet"
    text = _without_known_error(results, output)
    if found["cv_error"] is not None:
        name = found["surrogate"].replace("_", " ")
        text = f"{name} surrogate with cv_error {found['cv_error']:.2g}"
    return text + "; indices weighted by variance" * bool(results.outputs[output].shape)


def source_in_full(results: IndexResults, output: str) -> str:
    """Say the same as `source`, to a reader who does not know the study's terms."""
    found = results.summary[output]
    if found["mean"] is None:
        return "There are no results yet."
    text = f"These figures come {_without_known_error(results, output)}."
    if found["cv_error"] is not None:
        name, error = found["surrogate"].replace("_", " "), number(100 * found["cv_error"], 2)
        text = (
            f"These figures come from a surrogate ({name}). On runs that it was not fitted to, it "
            f"is off by {error}% of the output's standard deviation."
        )
    if (layout := results.outputs[output]).shape:
        text += (
            f" The inputs' shares are averaged over the output's {count(layout.size, 'value')}, "
            "of which those that vary more count for more."
        )
    return f"{text} Brackets hold 95% intervals."
