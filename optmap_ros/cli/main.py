"""The entry point. Each verb imports the heavy libraries only when it runs."""

import sys

import click

from optmap_ros import __version__
from optmap_ros.cli import (
    align,
    changes,
    check,
    correct,
    distill,
    evaluate,
    info,
    ingest,
    locate,
    merge,
    optimize,
    redescribe,
    track,
    train,
    unpack,
)
from optmap_ros.core.errors import OptMapError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="optmap")
def optmap() -> None:
    """Keep a LiDAR run in a store, and distil the k scans that best represent it."""


_ON_MAPS = (distill, unpack, changes, locate, align, track, evaluate)
for verb in (ingest, info, check, optimize, merge, correct, train, redescribe, *_ON_MAPS):
    optmap.add_command(verb.command)


def main() -> None:
    try:
        sys.exit(optmap.main(sys.argv[1:] or ["--help"], "optmap", standalone_mode=False))
    except click.Abort:
        sys.exit(130)
    except click.ClickException as error:
        cause, status = error.format_message(), error.exit_code
    except (OptMapError, OSError) as error:
        cause, status = str(error), 1
    click.echo(f"optmap: {' '.join(cause.splitlines())}", err=True)
    sys.exit(status)
