"""Dakota's global_reliability on a problem of limit_states.py, in a process of its own."""

import json
import re
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from cache import cached
from limit_states import LIMIT_STATES

# A search that needs more processor time than this is given up.
SECONDS = 120
_DECK = """
method global_reliability u_gaussian_process seed {seed} response_levels 0 output quiet
variables {variables}
interface python analysis_drivers 'g'
responses response_functions 1 no_gradients no_hessians
"""


def _variables(problem):
    blocks = []
    for kind in dict.fromkeys(law[0] for law in problem.laws):
        names, first, second = zip(
            *((f"'x{k + 1}'", *law[1:]) for k, law in enumerate(problem.laws) if law[0] == kind),
            strict=True,
        )
        keys = (
            ("lower_bounds", "upper_bounds") if kind == "uniform" else ("means", "std_deviations")
        )
        if kind == "gumbel":
            scales = np.multiply(second, np.sqrt(6) / np.pi)
            keys, first, second = ("alphas", "betas"), 1 / scales, first - np.euler_gamma * scales
        lists = zip((*keys, "descriptors"), (first, second, names), strict=True)
        blocks.append(f"{kind}_uncertain {len(names)}")
        blocks += [f"{key} {' '.join(map(str, values))}" for key, values in lists]
    return " ".join(blocks)


def global_reliability(name, seeds):
    """Return each seed's runs and probability, stopping at the first seed that gives no answer."""
    found = []
    for seed in range(seeds):
        found.append(cached(["dakota", name, seed, _DECK], partial(_in_a_process, name, seed)))
        if found[-1]["probability"] is None:
            break
    return found


def _in_a_process(name, seed):
    with TemporaryDirectory() as folder:
        command = [sys.executable, __file__, name, str(seed)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    found = re.search(r"Probability Level.*\n.*\n\s*\S+\s+(\S+)", done.stdout)
    return {"runs": done.stderr.count("run\n"), "probability": found and json.loads(found[1])}


def _run(name, seed):
    import resource

    import dakota.environment

    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
    problem = LIMIT_STATES[name]

    def g(call):
        print("run", file=sys.stderr, flush=True)
        given = dict(zip(call["cv_labels"], call["cv"], strict=True))
        return {"fns": [float(problem([given[key] for key in problem.inputs]))]}

    # Dakota takes a seed of 0 as none.
    deck = _DECK.format(seed=seed + 1, variables=_variables(problem))
    dakota.environment.study(callbacks={"g": g}, input_string=deck).execute()


if __name__ == "__main__":
    _run(sys.argv[1], int(sys.argv[2]))
