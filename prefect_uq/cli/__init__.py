"""The prefect-uq command. Each command imports what it needs when called, to keep --help quick."""

import os
import signal
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import NoReturn

from cyclopts import App, CycloptsError, Parameter

from prefect_uq.cli import (
    analyse,
    ask_tell,
    cancel,
    check,
    design,
    import_runs,
    init,
    predict,
    results,
    revise,
    run,
)
from prefect_uq.cli.options import BAD_INPUT, FAILED, INTERRUPTED, refuse_urls, warn
from prefect_uq.errors import CampaignError, Cancelled, HungUp, InputError, Terminated
from prefect_uq.flows import NO_TELEMETRY

app = App(
    name="prefect-uq",
    help="Find which uncertain inputs of an expensive simulator matter.",
    help_format="plaintext",
    version=lambda: version("prefect-uq"),
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
# The commands, in the order in which --help lists them.
_COMMANDS: tuple[Callable, ...] = (
    init.init,
    check.check,
    run.run,
    cancel.cancel,
    results.status,
    results.report,
    results.export,
    predict.predict,
    revise.revise,
    analyse.analyse,
    run.retry,
    ask_tell.ask,
    ask_tell.tell,
    import_runs.import_,
    design.design,
)
# The commands that need only the stored study, and so take a campaign in the study's place.
_READERS = (results.status, results.report, results.export, predict.predict)
for _order, _command in enumerate(_COMMANDS):
    app.command(_command, sort_key=_order)
app.command(analyse.analyse, name="analyze", show=False)


def _interrupt(number: int, frame: object) -> NoReturn:
    """Handle a signal by raising `KeyboardInterrupt`, or the kind of it that names the signal."""
    if number == signal.SIGTERM:
        raise Terminated
    raise HungUp if number == signal.SIGHUP else KeyboardInterrupt


def main() -> NoReturn:
    """Set up the process's environment, signals and streams, then run the command and exit."""
    # These must be set before Prefect is imported.
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # Under nohup, SIGHUP is ignored, and it must stay so.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(call(sys.argv[1:]))


def call(arguments: list[str]) -> int:
    """Run one command line and return its exit status. Expected errors are printed as messages."""
    try:
        command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
        refuse_urls(bound.arguments, takes_campaign=command in _READERS)
        status = command(*bound.args, **bound.kwargs) or 0
        sys.stdout.flush()
    except CycloptsError as error:
        warn(f"{error}\nSee prefect-uq --help.")
        return BAD_INPUT
    except InputError as error:
        warn(str(error))
        return BAD_INPUT
    except CampaignError as error:
        warn(str(error))
        return INTERRUPTED if isinstance(error, Cancelled) else FAILED
    except BrokenPipeError:
        # The reader of the output, such as `head`, has gone. Discard the rest, or Python would fail
        # again when it flushes the output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        warn(
            f"{place}{error.strerror or error}. Stored runs are safe: repair this and "
            "repeat the command."
        )
        return FAILED
    except KeyboardInterrupt:
        warn("Interrupted. Stored runs are safe, and the same command resumes.")
        return INTERRUPTED
    return status
