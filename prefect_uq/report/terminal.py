"""A campaign's results as plain text."""

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report import dependence_words, index_words, limit_words, state_words, tables
from prefect_uq.report.names import as_text

_GAP = " " * 3


def plain_text(snapshot: Snapshot) -> str:
    """Tables are indented, and sentences are not, so that a caller can wrap those alone."""
    paragraphs = [part for output in snapshot.outputs for part in _output(snapshot, output)]
    for name in snapshot.study.probabilities:
        figures, sentence = (
            limit_words.numbers(snapshot, name),
            limit_words.sentence(snapshot, name),
        )
        paragraphs.append(f"{name}: {figures}\n{as_text(sentence)}")
    closing = [f"Warning: {warning}" for warning in snapshot.summary["warnings"]]
    closing += [state_words.unseen(snapshot), state_words.outcome(snapshot)]
    paragraphs.append("\n".join(filter(None, closing)))
    return "\n\n".join(paragraphs)


def _output(snapshot: Snapshot, output: str) -> list[str]:
    paragraphs = [f"{output}: {index_words.basis(snapshot, output)}"]
    if described := tables.statistics(snapshot, output):
        paragraphs.append(_aligned(list(described)))
    found = [make(snapshot, output) for make in (tables.sobol, tables.pairs, tables.shapley)]
    paragraphs += [_aligned([t.heads, *t.rows, *t.folded]) for t in found if t.rows]
    if found[0].rows:
        sentences = [
            index_words.finding(snapshot, output),
            *dependence_words.advice(snapshot, output),
        ]
        paragraphs.append(as_text("\n".join(sentences)))
    return paragraphs


def _aligned(rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(f"  {_GAP.join(map(str.ljust, row, widths))}".rstrip() for row in rows)
