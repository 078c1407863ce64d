"""The entry point. Each verb imports the heavy libraries only when it runs."""

import logging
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

_JOBS = {
    "Map a run": (ingest, optimize, check, correct, info),
    "Distil a map and send it": (distill, unpack),
    "Localise in a map": (track, locate, align),
    "Keep a site current": (merge, changes),
    "Advanced": (train, redescribe, evaluate),
}


class _GroupedByJob(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for job, verbs in _JOBS.items():
            commands = [verb.command for verb in verbs]
            with formatter.section(job):
                formatter.write_dl(
                    [(f"{each.name:<{width}}", each.get_short_help_str(200)) for each in commands]
                )


@click.group(
    cls=_GroupedByJob,
    commands=[verb.command for verbs in _JOBS.values() for verb in verbs],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="optmap")
def optmap() -> None:
    """Keep a LiDAR run in a store, and distil a small map from the scans that best represent it.

    \b
    For a first map:
      optmap ingest run.mcap --store run.store --optimize
      optmap distill run.store -o map.pcd --preview map.png
    """


def _show_notices() -> None:
    """Such as that the first use is compiling."""
    logger = logging.getLogger("optmap_ros")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)


def main() -> None:
    _show_notices()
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
