"""Turning a function of the API into a command, so that the two cannot drift apart."""

import contextlib
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

import duidd
from duidd.cli.flags import FLAGS

_COMMON = dict.fromkeys(("overrides", "workspace", "engine", "threads", "plugins", "tracking_uri"))
_NUMBERS = {int: "INTEGER", float: "NUMBER"}  # passed on as text: the functions read them
_GROUPS = {"plugins": "List, show, check and create plugins.", "channels": "Trace and describe channels."}
_REQUIRED = inspect.Parameter.empty
Printer = Callable[[Any], None]


class Command(NamedTuple):
    function: str  # of `duidd`; `plugins_list` is the command `plugins list`
    summary: str
    positional: tuple[str, ...]
    resumes: bool  # after Ctrl-C
    printer: Printer


_commands: list[Command] = []


def command(
    function: str, summary: str, *positional: str, resumes: bool = False
) -> Callable[[Printer], None]:
    """Decorate the function that prints a result."""
    return lambda printer: _commands.append(Command(function, summary, positional, resumes, printer))


def _spelling(name: str) -> str:
    return FLAGS[name].spelling or "--" + name.replace("_", "-")


COMMON_FLAGS = set(map(_spelling, [*_COMMON, "json"]))


def _parameter(owner: Command, name: str, default: Any) -> inspect.Parameter:
    key = own if (own := f"{owner.function}.{name}") in FLAGS else name
    flag = FLAGS[key]
    if name in owner.positional:
        info = typer.Argument(help=flag.help, metavar=name.upper() if default is _REQUIRED else None)
    else:
        info = typer.Option(_spelling(key), help=flag.help, metavar=_NUMBERS.get(flag.kind))
    kind = str if flag.kind in _NUMBERS else flag.kind
    kind = kind | None if default is None else kind
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, info]
    )


def _parameters(owner: Command) -> list[inspect.Parameter]:
    own = inspect.signature(getattr(duidd, owner.function)).parameters.values()
    defaults = {each.name: each.default for each in own if each.kind != each.VAR_KEYWORD}
    return [_parameter(owner, *each) for each in (defaults | _COMMON | {"json": False}).items()]


def execute(chosen: Command, values: dict[str, Any]) -> None:
    from duidd.cli.output import print_json
    from duidd.core.support.files.atomic import WriteError

    show = print_json if values.pop("json") else chosen.printer
    values = {name: None if value == [] else value for name, value in values.items()}
    try:
        with contextlib.redirect_stdout(sys.stderr):  # whatever a plugin or a library prints
            result = getattr(duidd, chosen.function)(**values)
    except KeyboardInterrupt:
        resumes = chosen.resumes and not values.get("fresh")
        advice = "; the same command resumes from what was saved" if resumes else ""
        raise duidd.DuiddError(f"interrupted{advice}") from None
    except WriteError as error:
        if error.result is not None:  # the work is not lost with the file
            show(error.result)
        raise
    show(result)
    if not getattr(result, "passed", True):
        raise typer.Exit(1)


def _callback(chosen: Command, with_flags: bool) -> Callable[..., None]:
    def invoke(**values: Any) -> None:
        execute(chosen, values)

    invoke.__signature__ = inspect.Signature(_parameters(chosen) if with_flags else [])  # type: ignore[attr-defined]
    return invoke


def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        print(f"duidd {duidd.__version__}")
        raise typer.Exit


def application(first_word: str) -> typer.Typer:
    """Only the commands that begin with this word get their flags, which takes their imports."""
    app = typer.Typer(
        help="Design, train and search iterative MIMO receivers.",
        context_settings={"help_option_names": ["-h", "--help"]},
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(invoke_without_command=True, no_args_is_help=True)(_root)
    groups = {name: typer.Typer(help=summary, rich_markup_mode=None) for name, summary in _GROUPS.items()}
    for name, group in groups.items():
        app.add_typer(group, name=name, no_args_is_help=True)
    for each in _commands:
        words = each.function.split("_")
        callback = _callback(each, with_flags=words[0] == first_word)
        groups.get(words[0], app).command(words[-1], help=each.summary)(callback)
    return app
