"""Read random solver listings whose true values are known, and count the misread ones."""

import argparse
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from random_listings import outcome_of


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=1_000_000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    with TemporaryDirectory() as folder:
        outcomes = {seed: outcome_of(seed, Path(folder)) for seed in seeds}
    for outcome, count in Counter(outcomes.values()).most_common():
        print(f"{outcome}: {count:,}")
    print("Misread seeds:", [seed for seed in seeds if outcomes[seed] == "wrong"])


if __name__ == "__main__":
    main()
