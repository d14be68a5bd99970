"""A small study with cases, whose runs are made through ask and tell."""

from collections import Counter

import numpy as np
from helpers import cube, manual

from prefect_uq import Campaign

COLD, HOT, MILD = {"T": 1}, {"T": 3}, {"T": 2}
TWO_CASES = {"cold": COLD, "hot": HOT}


def linear(points):
    return points["T"] * points["a"] + points["b"]


def with_cases(cases=TWO_CASES, inputs=None, **tables):
    return manual(inputs or cube(), **({"cases": cases} if cases else {}) | tables)


def run_through(study, folder, model=linear):
    """Run a campaign to its end. Return its result, and how often each (sample, T) was asked."""
    campaign, asked = Campaign(study, folder), Counter()
    while len(points := campaign.ask()):
        asked.update(zip(points.index, points["T"], strict=True))
        campaign.tell(points.assign(y=np.asarray(model(points), float)))
    return campaign.result(), asked
