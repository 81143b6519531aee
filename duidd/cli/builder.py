"""Turning a function of the API into a command, so that the two cannot drift apart."""

import contextlib
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

import duidd
from duidd.cli.flags import FLAGS

_COMMON = ("overrides", "workspace", "engine", "threads", "plugins", "tracking_uri", "json")
_NUMBERS = {int: "INTEGER", float: "NUMBER"}  # passed on as text: the functions read them
Printer = Callable[[Any], None]


def new_group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        context_settings={"help_option_names": ["-h", "--help"]},
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def _spelling(name: str) -> str:
    return FLAGS[name].spelling or "--" + name.replace("_", "-")


app = new_group("Design, train and search iterative MIMO receivers.")
COMMON_FLAGS = {_spelling(name) for name in _COMMON}


@app.callback(invoke_without_command=True, no_args_is_help=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        print(f"duidd {duidd.__version__}")
        raise typer.Exit


def _parameter(key: str, default: Any, positional: bool) -> inspect.Parameter:
    flag, name = FLAGS[key], key.rpartition(".")[2]
    if positional:
        info = typer.Argument(
            help=flag.help, metavar=name.upper() if default is inspect.Parameter.empty else None
        )
    else:
        info = typer.Option(_spelling(key), help=flag.help, metavar=_NUMBERS.get(flag.kind))
    kind = str if flag.kind in _NUMBERS else flag.kind
    kind = kind | None if default is None else kind
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, info]
    )


def execute(function_name: str, printer: Printer, values: dict[str, Any]) -> None:
    from duidd.cli.output import print_json
    from duidd.core.support.files.atomic import WriteError

    as_json = values.pop("json", False)
    values = {name: None if value == [] else value for name, value in values.items()}
    show = print_json if as_json else printer
    try:
        with contextlib.redirect_stdout(sys.stderr):  # whatever a plugin or a library prints
            result = getattr(duidd, function_name)(**values)
    except KeyboardInterrupt:
        raise duidd.DuiddError("interrupted; the same command resumes from what was saved") from None
    except WriteError as error:
        if error.result is not None:  # the work is not lost with the file
            show(error.result)
        raise
    show(result)
    if not getattr(result, "passed", True):
        raise typer.Exit(1)


def command(
    group: typer.Typer, function_name: str, summary: str, *positional: str, required: tuple[str, ...] = ()
) -> Callable[[Printer], Printer]:
    """Decorate the function that prints a result. A command's flags are read only once it is asked for."""
    word = function_name.rpartition("_")[2]

    def add(printer: Printer) -> Printer:
        def invoke(**values: Any) -> None:
            execute(function_name, printer, values)

        def declare() -> None:
            own = inspect.signature(getattr(duidd, function_name)).parameters.values()
            defaults = {each.name: each.default for each in own if each.kind != each.VAR_KEYWORD}
            defaults |= (
                dict.fromkeys(_COMMON) | {"json": False} | dict.fromkeys(required, inspect.Parameter.empty)
            )
            keys = {name: key if (key := f"{function_name}.{name}") in FLAGS else name for name in defaults}
            spelled = {_spelling(key): name for name, key in reversed(keys.items())}  # an alias has no flag
            parameters = [
                _parameter(keys[name], default, name in positional)
                for name, default in defaults.items()
                if name in spelled.values()
            ]
            invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]

        invoke.__signature__ = inspect.Signature()  # type: ignore[attr-defined]
        DECLARATIONS.setdefault(function_name.partition("_")[0], []).append(declare)
        group.command(word, help=summary)(invoke)
        return printer

    return add


DECLARATIONS: dict[str, list[Callable[[], None]]] = {}  # by a command's first word
