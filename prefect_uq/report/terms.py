"""Explaining the study's keys and the field's terms, to a reader who has not seen the manual."""

import re

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.display.names import MARKED, named

# What each key that a message names stands for.
_KEYS = {
    "stop.max_runs": "the most runs that the study may make",
    "stop.min_runs": "the fewest runs that the study must make",
    "stop.outputs": "the outputs' own targets",
    "stop.max_failed_share": "the share of runs that may fail",
    "stop.on_stall": "whether to stop when runs no longer help",
    "stop.index_error": "how precisely the inputs' shares must be known",
    "stop.cv_error": "how accurate the surrogate must be",
    "stop.probability_error": "how precisely a probability must be known",
    "stop.posterior_error": "how precisely the calibrated inputs must be known",
    "index_error": "the uncertainty of the inputs' shares",
    "cv_error": "the surrogate's error",
    "probability_error": "the uncertainty of a probability",
    "posterior_error": "how far a quantile may be off, in standard deviations",
    "crash_counts": "whether a failed run counts as violating the limit",
    "estimated_from": "the number of values behind a distribution",
}
_KEY = re.compile(
    rf"{MARKED.pattern}|(?<![\w.])(?P<key>{'|'.join(map(re.escape, _KEYS))})\b(?: = [\w.]*\w)?"
)
# The glossary at the foot of the page has those of these terms that the page uses.
_TERMS = {
    "95% interval": "A range that holds the true value 19 times in 20, if the simulator and the "
    "inputs' distributions are right. It shows what the limited number of runs leaves unknown.",
    "Converged": "The answers are as precise as the study asks.",
    "Kriging": "A surrogate that passes smoothly through the runs, also called a Gaussian process.",
    "Piecewise": "A surrogate made of pieces, for an output with kinks or jumps.",
    "Polynomial chaos": "A surrogate that is a sum of polynomials of the inputs.",
    "Run": "One use of the simulator, with one value of each input.",
    "Surrogate": "A fast model that is fitted to the runs, and stands in for the simulator.",
    "Variance": "The square of the standard deviation. Each input's share of it tells how much of "
    "an output's spread comes from that input.",
}


def explained(text: str) -> str:
    """Follow each key of the study with its meaning, the first time that the text names it."""
    seen = set()

    def with_meaning(match: re.Match[str]) -> str:
        if not (key := match["key"]):
            return match[0]
        meaning = "" if key in seen else f" ({_KEYS[key]})"
        seen.add(key)
        return named(match[0]) + meaning

    return _KEY.sub(with_meaning, text)


def terms_in(page: str) -> dict[str, str]:
    """Return the terms that a page uses, with their meanings."""
    return {k: text for k, text in _TERMS.items() if re.search(rf"(?i)[ >(]{k}s?[ .,:)]", page)}


def status_in_words(status: CriterionStatus) -> str:
    """Say how an error compares with its target, without the study's name for it."""
    subject, error, target = named(status.subject), status.error, status.target
    if not error < float("inf"):
        return f"the uncertainty for {subject} is not known yet"
    error_percent, target_percent = (f"{float(f'{100 * x:.2g}'):g}" for x in (error, target))
    forms = {
        "index_error": "the inputs' shares of {} are known to within {} percentage points, and "
        "the study asks for {}",
        "cv_error": "the surrogate of {} is off by {}% of its standard deviation, and the study "
        "allows {}%",
        "probability_error": "the chance of {} is known to within {}% of itself, and the study "
        "asks for {}%",
    }
    if status.criterion not in forms:
        return str(status)
    text = forms[status.criterion].format(subject, error_percent, target_percent)
    if status.forecast:
        text += ". That is likely to take {:,} to {:,} runs in all".format(*status.forecast)
    return text
