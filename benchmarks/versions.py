"""Running a benchmark on another checkout of the package, beside this one."""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

from cache import HERE

THIS_CHECKOUT = HERE.parent.resolve()


def add_beside(parser):
    """Add the option `--beside`. The parsed arguments then list the `checkouts`, this one first."""
    parser.add_argument(
        "--beside",
        dest="checkouts",
        metavar="CHECKOUT",
        type=lambda path: Path(path).resolve(strict=True),
        action="append",
        default=[THIS_CHECKOUT],
        help="also measure the package in this folder",
    )


@contextmanager
def pool_for(checkout, processes, **options):
    """Yield a pool of new processes, which import the package from this checkout."""
    sys.path.insert(0, str(checkout))
    try:
        with ProcessPoolExecutor(
            processes, get_context("spawn"), _confirm_source, (checkout,), **options
        ) as pool:
            yield pool
    finally:
        sys.path.remove(str(checkout))


def _confirm_source(checkout):
    import prefect_uq

    if Path(prefect_uq.__file__).resolve().parent.parent != checkout:
        raise ImportError(f"{checkout} does not hold the package prefect_uq")
