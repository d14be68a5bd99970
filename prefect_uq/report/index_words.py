"""Which inputs matter, in sentences that claim no more than the intervals allow."""

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report import ranking
from prefect_uq.report.names import MOST_NAMED, all_named, joined, named
from prefect_uq.report.ranking import NEGLIGIBLE, NOTABLE, Interval, Term
from prefect_uq.report.tables import percent

# The share that inputs which could be held fixed may reach together without a word of caution.
_TOGETHER = 0.02
# Interactions are mentioned if they surely carry this share.
_INTERACTING = 0.1


def finding(snapshot: Snapshot, output: str) -> str:
    """Sum an output up, naming at most three inputs."""
    text = _inputs_that_matter(snapshot, output)
    if share := ranking.noise(snapshot, output):
        text += (
            f" Noise, which remains when every input is fixed, makes {share['value']:.0%} of the "
            f"variance ({percent(share)})."
        )
    return text


def _inputs_that_matter(snapshot: Snapshot, output: str) -> str:
    rows = [
        row._replace(name=ranking.label(snapshot, row.name))
        for row in ranking.factors(snapshot, output)
    ]
    if not rows:
        if output in snapshot.sensitivity and snapshot.summary["outputs"][output]["std"] == 0:
            return f"{named(output)} did not vary."
        return f"There are no indices for {named(output)} yet."
    shares = ranking.leading(snapshot, output)
    if not ranking.is_telling(top := next(iter(shares.values()))):
        return f"The runs so far cannot tell which inputs matter for {named(output)}."
    if ranking.leads_by_shapley(snapshot):
        return _fair_shares(output, shares)
    rivals = [row for row in rows if row.total["high"] >= top["low"]]
    next_ones = [row for row in rows if row not in rivals and row.total["value"] >= NOTABLE]
    room = max(MOST_NAMED - len(rivals), 0)
    sentences = [
        _leaders(output, rivals),
        _followers(next_ones, room),
        _idle(rows, room - len(next_ones), is_array=bool(snapshot.outputs[output].shape)),
    ]
    parts = [row.first for row in rows] + list(filter(None, [ranking.noise(snapshot, output)]))
    if sum(part["high"] for part in parts) < 1 - _INTERACTING:
        alone = sum(part["value"] for part in parts)
        sentences.append(f"Interactions between inputs carry about {1 - alone:.0%}.")
    return " ".join(filter(None, sentences))


def _fair_shares(output: str, shares: dict[str, Interval]) -> str:
    notable = [name for name, share in shares.items() if share["value"] >= NOTABLE]
    names = (notable or list(shares))[:MOST_NAMED]
    parts = [f"{named(name)} ({percent(shares[name])})" for name in names]
    text = f"{named(output)} depends most on {joined(parts)}, by the Shapley effect, which shares "
    text += "its variance out among correlated inputs."
    return f"{text} {_others(len(notable[MOST_NAMED:]))}".strip()


def _others(count: int) -> str:
    subject = "One more input reaches" if count == 1 else f"Another {count} inputs reach"
    return f"{subject} {NOTABLE:.0%}." if count else ""


def _leaders(output: str, rivals: list[Term]) -> str:
    """`rivals` are the first input and those whose intervals reach its own."""
    top = rivals[0].total
    start = f"{named(output)} depends most on {all_named([row.name for row in rivals])}"
    share = f"is involved in {top['value']:.0%} of its variance ({percent(top)})."
    if len(rivals) == 1:
        return f"{start}, which {share}"
    return f"{start}, whose intervals overlap. The first {share}"


def _followers(rows: list[Term], room: int) -> str:
    """Name as many as there is `room` for, and count the rest."""
    shown = [f"{named(row.name)} ({row.total['value']:.0%})" for row in rows[:room]]
    text = f"Next come{'s' * (len(shown) == 1)} {joined(shown)}." if shown else ""
    return f"{text} {_others(len(rows) - len(shown))}".strip()


def _idle(rows: list[Term], room: int, is_array: bool) -> str:
    idle = [row for row in rows if row.total["high"] < NEGLIGIBLE]
    if not idle:
        return ""
    is_one = len(idle) == 1
    subject = "One input" if is_one else f"{len(idle)} of the {len(rows)} inputs"
    if len(idle) <= room:
        subject = all_named([row.name for row in idle])
    verdict = f"matter{'s' * is_one} little overall" if is_array else "could be held fixed"
    text = f"{subject} {verdict}: under {NEGLIGIBLE:.0%}{'' if is_one else ' each'}"
    together = min(sum(row.total["high"] for row in idle), 1)
    return text + (f", but up to {together:.0%} together." if together > _TOGETHER else ".")


def basis(snapshot: Snapshot, output: str) -> str:
    """Say what an output's results come from."""
    found = snapshot.summary["outputs"][output]
    if found["mean"] is None:
        return "no results yet"
    text = "from the runs themselves"
    if found["index_error"] is not None and snapshot.study.sensitivity.method != "direct":
        text = "from a surrogate of unknown error"
    if found["cv_error"] is not None:
        name = found["surrogate"].replace("_", " ")
        text = f"{name} surrogate with cv_error {found['cv_error']:.2g}"
    return text + "; indices weighted by variance" * bool(snapshot.outputs[output].shape)
