"""The commands that study receivers, each as the function that prints its result."""

from typing import Any

from duidd.cli.builder import app, command
from duidd.cli.output import print_lines, print_performances, print_table


@command(app, "run", "Train a receiver and compare it with classical IDD and LMMSE.", "scenario")
def _run(result: Any) -> None:
    print_performances(result.receivers, result.target_bler, against=1)
    print_lines(weights=result.weights, plot=result.plot, run_id=result.run_id)


@command(app, "simulate", "Measure a receiver's error rates.", "scenario")
def _simulate(result: Any) -> None:
    rows = [
        [
            f"{point.ebno_db:+g}",
            point.frames,
            point.block_errors,
            f"{'< ' * point.upper_bound}{point.bler:.2e}",
            f"[{point.bler_low:.2e}, {point.bler_high:.2e}]",
            f"{'< ' * point.upper_bound}{point.ber:.2e}",
            point.mean_iterations,
            f"{point.mean_operations:.2e}",
            round(point.frames / point.seconds),
        ]
        for point in result.points
    ]
    print_table(
        [
            "Eb/N0 (dB)",
            "frames",
            "errors",
            "BLER",
            "95% interval",
            "BER",
            "iterations",
            "operations",
            "frames/s",
        ],
        rows,
    )
    if result.ebno_at_target is not None:
        interval = f"[{result.ebno_low:+.2f}, {result.ebno_high:+.2f}]"
        print(f"Eb/N0 at {100 * result.target_bler:g}% BLER: {result.ebno_at_target:+.2f} dB {interval}")
    print_lines(plot=result.plot, run_id=result.run_id)


@command(app, "train", "Train a receiver and write its weights.", "scenario")
def _train(result: Any) -> None:
    print_lines(
        pattern=result.pattern, steps=result.steps, frames=result.frames, seconds=round(result.seconds, 1)
    )
    gained = f"{result.gain} dB" if result.gain else "not measured: it is not reached"
    print(f"gain at {100 * result.target_bler:g}% BLER: {gained}")
    rows = [
        [each.name + str(each.index or ""), f"{each.before:.3f}", f"{each.after:.3f}"]
        for each in result.changes
    ]
    if rows:
        print_table(["largest changes", "from", "to"], rows)
    print_lines(frozen=len(result.frozen) or None, weights=result.weights, run_id=result.run_id)


@command(app, "receive", "Run a receiver on your own samples.", "scenario", "capture", required=("out",))
def _receive(result: Any) -> None:
    print_lines(pattern=result.pattern, frames=result.frames, out=result.out)


@command(app, "cost", "Count what a pattern costs.", "scenario")
def _cost(result: Any) -> None:
    print_lines(
        detector_multiplications_a_coherence_block=result.detector_mults,
        decoder_iterations=result.decoder_iterations,
        decoder_edge_updates_a_frame=result.decoder_edge_updates,
        stages=result.stages,
        decoder_operations_a_frame=result.decoder_operations,
        all_operations_a_frame=result.operations,
        latency_in_decoder_iterations=result.latency_iterations,
        memory_bits=result.memory_bits,
    )


@command(app, "search", "Search patterns under a budget. SCENARIO may be a study file.", "scenario")
def _search(result: Any) -> None:
    print_performances(result.finalists, result.target_bler)
    print_lines(note=result.note, trials=len(result.trials), best=result.best.weights)
    print_lines(report=result.report, run_id=result.run_id)


def _numbers(values: list[float]) -> str:
    if len(values) > 48:
        return f"{len(values):,} values from {min(values):.2f} to {max(values):.2f}"
    return " ".join(f"{number:.2f}" for number in values)


@command(app, "compare", "Put runs, studies and weights files side by side.", "sources")
def _compare(result: Any) -> None:
    print_performances(result.receivers, result.target_bler, against=0)
    print()
    rows = [
        [name, *(value and _numbers(value) for value in values)] for name, values in result.parameters.items()
    ]
    print_table(["parameter", *(each.label for each in result.receivers)], rows)
    print_lines(plot=result.plot, csv=result.csv, latex=result.latex)


@command(app, "reproduce", "Reproduce the paper's figures and table, and judge its claims.")
def _reproduce(result: Any) -> None:
    from duidd.studies.paper.claims import claims_table

    print("\n".join([*result.plots, result.report, ""]))
    print_table(list(result.table_one[0]), [list(row.values()) for row in result.table_one])
    print()
    print_table(**vars(claims_table(result.claims)))


@command(app, "receivers", "List the trained receivers that ship with the package.")
def _receivers(result: Any) -> None:
    rows = [
        [each.name, f"{each.ebno_at_target:+.2f}", each.detector_mults, each.decoder_iterations, each.pattern]
        for each in result.receivers
        if not each.superseded
    ]
    print_table(["name", "dB at 1% BLER", "mults", "iterations", "pattern"], rows)
    print(f"{len(result.receivers) - len(rows)} superseded receivers still load; --json lists them")


@command(app, "ui", "Open the MLflow UI on this workspace.")
def _ui(result: None) -> None:
    print("the UI has stopped")
