"""The errors that a user is meant to read, and helpers for their messages."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The user's input is invalid. The message names the place, the cause and the fix."""


class CampaignError(RuntimeError):
    """The campaign cannot go on. Every finished run is still in the store."""


class Cancelled(CampaignError):
    """Somebody has cancelled the flow run on the Prefect server."""

    def __str__(self) -> str:
        return "The flow run was cancelled. Stored runs are safe, and running again resumes."


class HungUp(KeyboardInterrupt):
    """The terminal has closed (SIGHUP). Unlike Ctrl-C, this leaves a cluster's jobs running."""


class Terminated(KeyboardInterrupt):
    """The process got SIGTERM. Inside a SLURM job, this leaves the campaign's own jobs running."""


def interruption_behind(error: BaseException | None) -> BaseException | None:
    """Return the Ctrl-C or termination signal that caused `error`, or None if there was none.

    An interruption inside a library can come out as some other exception, so this follows the chain
    of exceptions back to the first one that is not an ordinary `Exception`.
    """
    while isinstance(error, Exception):
        error = error.__context__
    # That one need not be a signal: asyncio raises `CancelledError` when a request times out.
    is_signal = isinstance(error, KeyboardInterrupt) or hasattr(error, "signal")
    return error if is_signal else None


def guess(word: object, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" if one of `known` resembles `word`, or else an empty string."""
    by_case = {name.casefold(): name for name in known}
    close = get_close_matches(str(word).casefold(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def choices(word: object, known: Collection[str], noun: str = "choices") -> str:
    """Return a sentence that suggests the `known` word closest to `word`, or else lists them."""
    return guess(word, known).strip() or f"The {noun} are: {listing(known, most=30)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join `items` with commas for a message, and summarise those beyond the first `most`."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def count(number: int, noun: str) -> str:
    """Return a number with its noun in the singular or plural, such as "1 run" or "1,024 runs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
