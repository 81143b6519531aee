"""The commands that study receivers, each as the function that prints its result."""

from typing import Any

from duidd.cli.builder import command
from duidd.cli.output import print_lines, print_table, print_text
from duidd.studies.reports.tables import Table

_MOST_PARAMETER_ROWS = 40


def _short(pattern: str) -> str:
    from duidd.core.patterns.syntax import short_form  # here, so that --help stays quick

    return short_form(pattern)


@command("run", "Train a receiver and compare it with classical IDD and LMMSE.", "scenario", resumes=True)
def _run(result: Any) -> None:
    print_table(result._table())
    print_lines(weights=result.weights, plot=result.plot, run_id=result.run_id)


@command("simulate", "Measure a receiver's error rates.", "scenario", resumes=True)
def _simulate(result: Any) -> None:
    print_table(result._table())
    for axis, key in (("Eb/N0", "ebno"), ("SNR", "snr")):
        value, low, high = (getattr(result, f"{key}_{part}") for part in ("at_target", "low", "high"))
        if value is not None:
            print(f"{axis} at {100 * result.target_bler:g}% BLER: {value:+.2f} dB [{low:+.2f}, {high:+.2f}]")
    print_lines(plot=result.plot, run_id=result.run_id)


@command("train", "Train a receiver and write its weights.", "scenario", resumes=True)
def _train(result: Any) -> None:
    print_lines(
        pattern=_short(result.pattern),
        steps=result.steps,
        frames=result.frames,
        seconds=round(result.seconds, 1),
    )
    if result.threshold:
        print(f"{result.axis} at {100 * result.target_bler:g}% BLER: {result.threshold} dB")
    gained = f"{result.gain} dB" if result.gain else "not measured: it is not reached"
    print(f"gain at {100 * result.target_bler:g}% BLER: {gained}")
    if result.changes:
        print_table(result._table())
    print_lines(frozen=len(result.frozen) or None, weights=result.weights, run_id=result.run_id)


@command("receive", "Run a receiver on your own samples.", "scenario", "capture")
def _receive(result: Any) -> None:
    offset_hz = result.frequency_offset_hz
    print_lines(
        pattern=_short(result.pattern), start_sample=result.start_sample, first_slot=result.first_slot
    )
    if result.log_shift not in (None, "0"):
        print_lines(log_shift=f"its slot {result.log_shift} is the recording's first")
    print_lines(frequency_offset=None if offset_hz is None else f"{offset_hz:+,.0f} Hz", frames=result.frames)
    print_lines(blocks=result.blocks, CRC_failures=result.crc_failures, absent=result.absent)
    print_lines(
        decoded_only_here=result.only_ours,
        decoded_only_by_the_base_station=result.only_theirs,
        payloads_that_differ=result.payloads_differ,
    )
    print_lines(out=result.out, plot=result.plot)


@command("record", "Write a simulated SigMF recording of an uplink.", "scenario")
def _record(result: Any) -> None:
    print_lines(slots=result.slots, blocks=result.blocks, sample_rate=round(result.sample_rate))
    print_lines(out=result.out, grants=result.grants, payloads=result.payloads)


@command("export", "Write a fixed-point receiver's tables, test vectors and C model.", "scenario")
def _export(result: Any) -> None:
    print_lines(pattern=_short(result.pattern), frames=result.frames, files=len(result.files))
    print_lines(overflows=result.overflows or None, out=result.out)


@command("cost", "Count what a pattern costs.", "scenario")
def _cost(result: Any) -> None:
    print_lines(
        detector_multiplications_a_coherence_block=result.detector_mults,
        decoder_iterations=round(result.decoder_iterations, 3),
        decoder_edge_updates_a_frame=result.decoder_edge_updates,
        stages=result.stages,
        decoder_operations_a_frame=result.decoder_operations,
        all_operations_a_frame=result.operations,
        latency_in_decoder_iterations=round(result.latency_iterations, 3),
        memory_bits=result.memory_bits,
    )
    if not hasattr(result, "cycles"):
        return
    print_lines(
        cycles_a_frame=result.cycles,
        estimator_cycles=result.estimator_cycles or None,
        detector_cycles=result.detector_cycles,
        decoder_cycles=result.decoder_cycles,
    )
    if result.clock_hz:
        print_lines(
            latency=f"{result.latency_s * 1e6:,.3f} µs",
            throughput=f"{result.throughput_bps / 1e6:,.3f} Mbit/s",
        )
    print_table(result._table())


@command("search", "Search patterns under a budget. SCENARIO may be a study file.", "scenario", resumes=True)
def _search(result: Any) -> None:
    print_table(result._table())
    print_lines(note=result.note, trials=len(result.trials), best=result.best.weights)
    print_lines(report=result.report, run_id=result.run_id)


@command("compare", "Put patterns, runs, studies and weights files side by side.", "sources", resumes=True)
def _compare(result: Any) -> None:
    from duidd.studies.reports.views import bounds_table, parameters_table

    print_table(result._table())
    if result.bounds:
        print()
        print_table(bounds_table(result.bounds, result._best(), result.target_bler))
    trained = [each.trained for each in result.receivers]
    values = {
        name: [value if shown else None for value, shown in zip(each, trained, strict=True)]
        for name, each in result.parameters.items()
    }
    table = parameters_table([str(row[0]) for row in result._table().rows], values)
    if len(table.rows) > _MOST_PARAMETER_ROWS:  # they would push the result off the screen
        print("the trained parameters are too many to show; --json has them")
    elif table.rows:
        print()
        print_table(table)
    print_lines(plot=result.plot, csv=result.csv, latex=result.latex, run_id=result.run_id)


@command(
    "sweep", "Find thresholds over the values of scenario keys or steps' options.", "scenario", resumes=True
)
def _sweep(result: Any) -> None:
    print_table(result._table())
    print_lines(plot=result.plot, csv=result.csv, latex=result.latex)


@command("inspect", "Show what happens inside a receiver.", "scenario")
def _inspect(result: Any) -> None:
    print_lines(pattern=_short(result.pattern), at=result.place, frames=result.frames)
    print_table(result._table())
    print_text("Information is in bits a coded bit. LLRs times their scale are calibrated, so 1 is right.")
    print_lines(plot=result.plot)


@command("reproduce", "Reproduce the paper's figures and table, and judge its claims.", resumes=True)
def _reproduce(result: Any) -> None:
    print("\n".join([*result.plots, result.report, ""]))
    print_table(Table.of(result.table_one, list(result.table_one[0])))
    print()
    print_table(result._table())


@command("receivers", "List the trained receivers that ship with the package.")
def _receivers(result: Any) -> None:
    print_table(result._table())


@command("ui", "Open the MLflow UI on this workspace.")
def _ui(result: None) -> None:
    print("the UI has stopped")
