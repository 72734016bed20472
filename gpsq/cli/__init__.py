"""The gpsq command."""

import signal
import sys
import warnings

import click

from .. import __version__
from ..runtime.errors import Error
from . import building, companions, data, queues, weights


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="gpsq")
def gpsq() -> None:
    """Queue lengths, delays and weights under generalized processor sharing.

    MODEL is binomial, poisson, geometric, bernoulli, continuous, or a TOML file with a pgf.

    \b
    Example: gpsq mean binomial lam1=0.7 lam2=0.1 n=2 --beta 0.3
    """


for module in (queues, weights, building, data, companions):
    for command in module.COMMANDS:
        gpsq.add_command(command)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"gpsq: warning: {message}\n"
    # Leaving by an exception lets temporary files be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        gpsq(prog_name="gpsq")
    except (Error, OSError, MemoryError) as error:
        sys.exit(f"gpsq: error: {str(error) or 'out of memory'}")
