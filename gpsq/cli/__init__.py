"""The gpsq command."""

import signal
import sys
import warnings

import click

from .. import __version__
from ..runtime.errors import Error
from . import building, companions, data, delays, fit, queues, replay, streams, weights


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="gpsq")
def gpsq() -> None:
    """Queue lengths, delays and weights under generalized processor sharing.

    MODEL is binomial, poisson, geometric, bernoulli, continuous, onoff, or a TOML model file.

    \b
    Example: gpsq mean binomial lam1=0.7 lam2=0.1 n=2 --beta 0.3
    """


for module in (queues, delays, weights, building, replay, data, fit, companions):
    for command in module.COMMANDS:
        gpsq.add_command(command)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"gpsq: warning: {message}\n"
    # Leaving by an exception lets temporary files be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    streams.prepare()
    status: str | int | None = 0
    try:
        gpsq(prog_name="gpsq")
    except SystemExit as leaving:
        status = leaving.code
    except BrokenPipeError:
        status = 1
    except (Error, OSError, MemoryError) as error:
        status = f"gpsq: error: {str(error) or 'out of memory'}"
    streams.leave(status)
