"""Options and output that several verbs share."""

import json
from collections.abc import Callable, Iterable
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

import click

from optmap_ros.core.errors import OptMapError
from optmap_ros.core.settings import IngestSettings, Settings

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path)
BOX = "X0 Y0 Z0 X1 Y1 Z1"
_COLUMNS = {"exclude_box": BOX, "erase": BOX, "obstacle_height": "LOW HIGH"}


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def numbers(flag: str, name: str, columns: str, text: str, multiple: bool = False) -> Decorator:
    count = len(columns.split())
    return click.option(
        flag, name, type=float, nargs=count, metavar=columns, multiple=multiple, help=text
    )


def _option_for(definition: "Field[Any]") -> Decorator:
    flag, text = "--" + definition.name.replace("_", "-"), definition.metadata["help"]
    if definition.name == "cloud_topic":
        return click.option(flag, multiple=True, help="The cloud topic; repeat it for each sensor.")
    if columns := _COLUMNS.get(definition.name):
        return click.option(
            flag,
            type=float,
            nargs=len(columns.split()),
            metavar=columns,
            multiple=definition.name == "erase",
            help=text,
            callback=lambda *given: given[2] or "",
        )
    return click.option(
        flag,
        type=type(definition.default),
        is_flag=isinstance(definition.default, bool) or None,
        default=definition.default,
        show_default=bool(definition.default),
        metavar="|".join(filter(None, definition.metadata["choices"])) or None,
        help=text,
    )


def setting_options(*names: str, of: type[Settings] = IngestSettings) -> Decorator:
    """An option for each named setting, or for all."""
    return together(*(_option_for(each) for each in fields(of) if each.name in names or not names))


def _vertices(context: click.Context, option: click.Parameter, text: str) -> list[list[float]]:
    try:
        values = [float(word) for word in text.replace(",", " ").replace(";", " ").split()]
        return [list(vertex) for vertex in zip(values[::2], values[1::2], strict=True)]
    except ValueError:
        raise OptMapError(
            f"--polygon must be pairs of numbers, 'x,y x,y x,y', not {text!r}"
        ) from None


place_options = together(
    numbers("--ball", "balls", "X Y Z R", "A region; may be repeated.", multiple=True),
    click.option(
        "--polygon", default="", callback=_vertices, metavar="'X,Y X,Y ...'", help="A region."
    ),
    click.option("--polygon-margin", default=0.0, help="Metres added round the polygon."),
)
quaternion_order_option = click.option(
    "--quaternion-order", metavar="xyzw|wxyz", help="For a pose file with no header."
)
run_option = click.option(
    "--run", default=0, help="Of a folder with several: from 1, or back from -1."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
picture_option = click.option("--preview", type=PATH, help="Draw a picture from above (.png).")


def check_outputs(cloud: Path | None, picture: Path | None) -> None:
    """Before the work, not after it."""
    from optmap_ros.outputs.cloud_files import check_cloud_name
    from optmap_ros.outputs.preview import check_picture_name

    if cloud:
        check_cloud_name(cloud)
    if picture:
        check_picture_name(picture)


def report(as_json: bool, summary: dict[str, Any], *lines: str) -> None:
    """The summary's warnings go to stderr, on lines of their own."""
    plain = (line.partition("; warning: ")[0] for line in lines)
    click.echo(json.dumps(summary) if as_json else "\n".join(plain))
    warn(summary.get("warnings", ()))


def warn(warnings: Iterable[str]) -> None:
    for text in warnings:
        click.echo(f"warning: {' '.join(text.splitlines())}", err=True)
