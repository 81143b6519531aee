"""The command line: each command parses its flags, calls the function of the same name, and prints."""

import logging
import os
import signal
import sys

from duidd.cli.builder import COMMON_FLAGS, application
from duidd.cli.encoding import restart_for_utf8_names, spell_out_missing_signs


class _Notices(logging.Handler):
    """To whatever standard error is just now, so that a progress bar stays below the text."""

    def emit(self, record: logging.LogRecord) -> None:
        _say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def _say(text: object) -> None:
    from duidd.studies.support.secrets import scrubbed

    print(scrubbed(text), file=sys.stderr)


def _common_flags_last(arguments: list[str]) -> list[str]:
    """Let `duidd --workspace W run` mean `duidd run --workspace W`."""
    start = 0
    while start < len(arguments) and (flag := arguments[start].partition("=")[0]) in COMMON_FLAGS:
        start += 1 if flag == "--json" or "=" in arguments[start] else 2
    return arguments[start:] + arguments[:start]


def _labels_of_patterns_first(arguments: list[str]) -> list[str]:
    """Labels are typed in the order of the receivers, but `sweep` takes its patterns before its weights."""
    words = [part for word in arguments for part in word.split("=", word.startswith("--label="))]
    kinds = [flag for word in words if (flag := word.partition("=")[0]) in ("--pattern", "--weights")]
    places = [place for place in range(1, len(words)) if words[place - 1] == "--label"]
    if len(kinds) == len(places):
        labels = [words[place] for _, place in sorted(zip(kinds, places, strict=True))]
        for place, label in zip(places, labels, strict=True):
            words[place] = label
    return words


def main(arguments: list[str] | None = None) -> None:
    from duidd.cli import commands, tools  # noqa: F401  (importing them adds their commands)

    if arguments is None:
        restart_for_utf8_names()
    spell_out_missing_signs()
    logger = logging.getLogger("duidd")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's way of pressing Ctrl-C
    words = _common_flags_last(sys.argv[1:] if arguments is None else arguments)
    if words[:1] == ["plugins"] and (words[1:] or ["--json"])[0].partition("=")[0] in COMMON_FLAGS:
        words.insert(1, "list")
    if words[:1] == ["sweep"]:
        words = _labels_of_patterns_first(words)
    try:
        application(words[0] if words else "")(words, prog_name="duidd")
    except Exception as error:
        if os.environ.get("DUIDD_TRACEBACK"):
            raise
        from duidd.core.support.errors import DuiddError, InputError

        if isinstance(error, DuiddError | OSError):
            _say(f"error: {error}")
        else:
            _say(f"error: {type(error).__name__}: {error}\nSet DUIDD_TRACEBACK=1 to see where.")
        sys.exit(2 if isinstance(error, InputError) else 1)
