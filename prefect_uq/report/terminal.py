"""A campaign's results as plain text."""

from prefect_uq.display.blocks import Paragraph, Table
from prefect_uq.display.names import as_text
from prefect_uq.questions.answers import Answers
from prefect_uq.report import state_words

_COLUMN_GAP = " " * 3


def plain_text(answers: Answers) -> str:
    """Return the results. Only tables are indented, so a caller can wrap all other lines."""
    paragraphs = [_as_text(block) for block in answers.brief()]
    closing = [f"Warning: {warning}" for warning in answers.summary["warnings"]]
    closing += [state_words.caveats(answers), state_words.outcome(answers)]
    paragraphs.append("\n".join(filter(None, closing)))
    return "\n\n".join(filter(None, paragraphs))


def _as_text(block: Paragraph | Table) -> str:
    if isinstance(block, Paragraph):
        return as_text(f"{block.label}. {block.text}" if block.label else block.text)
    if not block.rows:
        return ""
    rows = [row for row in (block.heads, *block.rows, *block.folded) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(f"  {_COLUMN_GAP.join(map(str.ljust, row, widths))}".rstrip() for row in rows)
