"""The errors that a user is meant to read, and helpers for their messages."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something given cannot be used. The message names the place, the cause and the fix."""


class CampaignError(RuntimeError):
    """The campaign cannot go on. Every finished run is still in the store."""


class Cancelled(CampaignError):
    """Somebody has cancelled the flow run on the Prefect server."""

    def __str__(self) -> str:
        return "The flow run was cancelled. Stored runs are safe, and running again resumes."


class HungUp(KeyboardInterrupt):
    """The terminal has closed. Unlike Ctrl-C, that is no wish to end the jobs on a cluster."""


def interruption_behind(error: BaseException | None) -> BaseException | None:
    """Return the Ctrl-C or signal that led to an error, if one did.

    One that falls inside a library's own bookkeeping can surface as any other error.
    """
    while isinstance(error, Exception):
        error = error.__context__
    # Asynchronous code has errors of its own that are no `Exception`, as when a request times out.
    is_signal = isinstance(error, KeyboardInterrupt) or hasattr(error, "signal")
    return error if is_signal else None


def guess(word: object, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" if a known word is close, else nothing."""
    by_case = {name.casefold(): name for name in known}
    close = get_close_matches(str(word).casefold(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def choices(word: object, known: Collection[str], noun: str = "choices") -> str:
    """Return a sentence with the likely intended word, or else every valid one."""
    return guess(word, known).strip() or f"The {noun} are: {listing(known, most=30)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
