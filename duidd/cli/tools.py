"""The commands on plugins and channels."""

from typing import Any

from duidd.cli.builder import command
from duidd.cli.output import print_lines, print_table, print_text
from duidd.studies.reports.tables import Table


@command("plugins_list", "List what is installed.")
def _list(result: Any) -> None:
    rows = [
        [each.kind, each.name, f"{each.distribution} {each.version}", each.summary] for each in result.plugins
    ]
    print_table(Table(["kind", "name", "from", "what it is"], rows))


@command("plugins_show", "Show a plugin's options and parameters.", "name")
def _show(result: Any) -> None:
    for each in result.plugins:
        print_text(
            f"{each.kind} {each.name}, from {each.distribution} {each.version}\n\n{each.description}\n"
        )
        if each.options:
            rows = [[key, *map(str, row.values())] for key, row in each.options.items()]
            print_table(Table(["option", "takes", "default", "meaning"], rows))
        print_lines(parameters=", ".join(each.parameters) or None, kernel="yes" if each.kernel else None)
        print()


@command("plugins_check", "Test a plugin against the contract of its kind.", "name")
def _check(result: Any) -> None:
    rows = [
        [each.plugin, each.check, "ok" if each.passed else "FAILED", each.message] for each in result.checks
    ]
    print_table(Table(["plugin", "check", "result", ""], rows))


@command("plugins_new", "Write an installable package with a working plugin.", "kind", "name")
def _new(result: Any) -> None:
    print(f"wrote {result.folder}\nedit {result.module}, then: pip install -e {result.folder}")


@command("channels_trace", "Compute a scenario's channel set and draw its coverage map.", "scenario")
def _trace(result: Any) -> None:
    print_lines(
        positions=result.positions, without_a_path=result.without_path, file=result.path, map=result.plot
    )


@command("channels_show", "Describe a channel file or a scenario's channel.", "source")
def _describe(result: Any) -> None:
    def spread(values: dict[str, float]) -> str:
        return ", ".join(f"{name} {value:.1f}" for name, value in values.items())

    print_lines(variable=result.variable, shape=tuple(result.shape), axes=",".join(result.axes))
    print_lines(left_out=result.left_out, for_training=result.training, for_evaluation=result.evaluation)
    scaling = (
        "each user is scaled to a mean |h|² of 1 in each frame; channel.power_control=false turns that off"
    )
    print_lines(power_control=scaling if result.power_control else "off")
    print_text(f"gain (dB): {spread(result.gain_db)}")
    print_text(f"condition number at {result.antennas} × {result.users}: {spread(result.condition_number)}")
    print_lines(plot=result.plot)
