"""Every flag, by the name of the argument that it fills. Types and defaults follow the function's."""

from typing import Any, NamedTuple


class Flag(NamedTuple):
    kind: Any
    help: str
    spelling: str | None = None  # if not the argument's own name


FLAGS = {
    "scenario": Flag(
        str,
        "A preset (rayleigh-8x4, raytraced-16x4, pusch-4x2, pusch-8x2-interference, spread-4x4, "
        "amplifier-1x4, converter-4x8) or a TOML file.",
    ),
    "capture": Flag(
        list[str],
        "An .npz, .mat or .h5 file. On the 5G uplink also SigMF or raw samples, or a file for each antenna.",
    ),
    "sample_rate": Flag(float, "In Hz, of time samples that do not state it."),
    "grants": Flag(str, "A log of the transport blocks that are sent: a table, or a base station's own."),
    "cell": Flag(int, "Whose grants to decode, if the log has several cells'."),
    "radios": Flag(str, "Whose antennas listen, such as 41,51. By default the cell's own."),
    "receive.scenario": Flag(str, "A preset or a TOML file. Leave it out if the files state the cell."),
    "start_sample": Flag(int, "Where the first whole slot begins."),
    "datatype": Flag(str, "Of raw samples, by SigMF's name, such as ci16_le."),
    "slots": Flag(int, "How many to record: 20, or up to the last grant."),
    "frequency_offset_hz": Flag(float, "Of the whole recording."),
    "receive.plot": Flag(str, "Draw constellations, the channel and the SINR in this file.", "--plot"),
    "receive.out": Flag(str, "An .npz, .mat or .h5 file; or .csv, for a row for each block.", "--out"),
    "record.out": Flag(str, "The recording's name, such as site.sigmf-meta.", "--out"),
    "record.snr": Flag(float, "In dB, on an antenna and data element.", "--snr"),
    "record.sample_rate": Flag(float, "In Hz: a multiple of 128 subcarrier spacings.", "--sample-rate"),
    "pattern": Flag(str, "The receiver, such as 'lmmse ldpc:6 mmse_pic ldpc:6'."),
    "weights": Flag(str, "A weights file, a shipped receiver's name or a run's id."),
    "ebno": Flag(
        str, "Eb/N0 in dB, as -2,-1 or -3:1:0.5; to train on, LOW:HIGH. Found by itself if left out."
    ),
    "frames": Flag(int, "Exactly this many frames a point, in place of the stopping rule."),
    "max_frames": Flag(int, "The most frames that the stopping rule spends on a point."),
    "precision": Flag(float, "Stop when half the 95% interval is this share of the BLER."),
    "target_bler": Flag(float, "The BLER at which Eb/N0 is reported."),
    "seed": Flag(int, "One seed gives every receiver the same frames."),
    "early_exit": Flag(bool, "Let a frame leave once all its checks hold.", "--early-exit/--no-early-exit"),
    "batch": Flag(int, "Frames a training step; when simulating, frames at a time, which changes no result."),
    "sampling": Flag(str, "plain or stratified. By default plain with --ebno, and stratified without."),
    "fresh": Flag(bool, "Neither read nor write stored counts."),
    "plot": Flag(str, "Draw the curve in this file, as PNG and PDF."),
    "track": Flag(bool, "Log to MLflow."),
    "workers": Flag(int, "Start this many local Dask workers."),
    "scheduler": Flag(str, "Join the Dask cluster at this address. It must be a trusted one."),
    "as_printed": Flag(bool, "Count as the paper's Table I does, sign slip included."),
    "clock_hz": Flag(float, "The hardware's clock, for the latency in seconds and the throughput."),
    "multipliers": Flag(int, "For cycles: the hardware's real multiplications in one cycle."),
    "check_units": Flag(int, "For cycles: the hardware's edge updates in one cycle."),
    "out": Flag(str, "The file to write, in the format that its name says."),
    "recipe": Flag(str, "fast or paper."),
    "steps": Flag(int, "Training steps, in place of the recipe's."),
    "learning_rate": Flag(float, "In place of the recipe's."),
    "loss": Flag(str, "A loss plugin, in place of the recipe's."),
    "freeze": Flag(list[str], "Keep the parameters that match this glob, such as '*.decoder.*'. Repeatable."),
    "only": Flag(list[str], "Train only the parameters that match this glob. Repeatable."),
    "all_stages": Flag(bool, "Add the loss of every stage."),
    "bounds": Flag(bool, "Also measure the bounds: perfect CSI, a long tree search, the genie and outage."),
    "genie": Flag(bool, "Also draw the bound with the other users perfectly cancelled."),
    "shipped": Flag(bool, "Measure the weights that ship, and train nothing."),
    "quick": Flag(bool, "Short training and few frames."),
    "sources": Flag(list[str], "Patterns, run ids, study names, weights files or shipped receivers."),
    "over": Flag(
        list[str],
        "A scenario's key or a step's option with its values, as users=2,4,6, ldpc.bits=4,6 or "
        "stage2.ldpc.iterations=3,6. Repeatable, for every combination.",
    ),
    "label": Flag(list[str], "A receiver's name in tables and figures. Give one for each, in their order."),
    "sweep.pattern": Flag(list[str], "A receiver, untrained. Repeatable.", "--pattern"),
    "sweep.weights": Flag(
        list[str], "A weights file, shipped receiver, study or run. Repeatable.", "--weights"
    ),
    **{
        f"{command}.{name}": Flag(float, f"{what} in dB. By default that of 10% BLER.", f"--{name}")
        for command in ("inspect", "export")
        for name, what in (("ebno", "Eb/N0"), ("snr", "The SNR"))
    },
    "export.out": Flag(str, "The folder to write.", "--out"),
    "export.code": Flag(str, "c: add the receiver as C sources, with a test bench and a Makefile.", "--code"),
    "snr": Flag(str, "The SNR in dB on an antenna and data element, in place of --ebno."),
    "csv": Flag(str, "Also write the table to this file."),
    "latex": Flag(str, "Also write the table to this file."),
    "host": Flag(str, "The address to listen on."),
    "port": Flag(int, "The port to listen on."),
    "plugins_check.pattern": Flag(
        str, "The receiver that a code or an estimator is tried with.", "--pattern"
    ),
    "name": Flag(str, "The plugin's name."),
    "kind": Flag(
        str,
        "detector, decoder, exchange, refiner, scheduler, code, waveform, channel, impairment, estimator, "
        "loss, recording or log.",
    ),
    "folder": Flag(str, "Where to create the package."),
    "source": Flag(str, "A channel file, a preset or a scenario file."),
    "variable": Flag(str, "The array's name, if the file leaves doubt."),
    "axes": Flag(str, "Such as position,antenna,subcarrier; or sionna, quadriga or deepmimo."),
    "study": Flag(str, "The study's name. The same name resumes it."),
    "mode": Flag(str, "best: the lowest Eb/N0 within the budget. pareto: its front against the costs."),
    "max_detector_mults": Flag(int, "Budget: real multiplications a coherence block."),
    "max_decoder_iterations": Flag(float, "Budget: decoder iterations in all (12 if nothing bounds them)."),
    "max_decoder_edge_updates": Flag(int, "Budget: edge updates a frame."),
    "max_operations": Flag(int, "Budget: all operations a frame, in the worst case."),
    "max_mean_operations": Flag(int, "Budget: operations a frame with early exit, measured at the target."),
    "max_latency": Flag(float, "Budget: decoder iterations on the critical path."),
    "max_memory_bits": Flag(int, "Budget: bits of memory."),
    "objectives": Flag(str, "The costs of a front, such as operations,latency. It implies --mode pareto."),
    "also": Flag(list[str], "A further scenario that the same receiver must serve. Repeatable."),
    "baseline": Flag(list[str], "The pattern or weights that gains are over; or one for each scenario."),
    "aggregate": Flag(str, "worst or mean: which gain over the scenarios is optimised."),
    "max_cycles": Flag(int, "Budget: cycles a frame, on --multipliers and --check-units."),
    "max_stages": Flag(int, "Budget: stages (4 by default, or 16 under --max-mean-operations)."),
    "blocks": Flag(str, "Search only these, such as 'loco_pic mmse_pic linear ldpc[rule=minsum]'."),
    "patterns": Flag(list[str], "A pattern to try first. Repeatable.", "--pattern"),
    "trials": Flag(int, "The study's total of distinct patterns, across resumes (50 by default)."),
    "timeout": Flag(float, "Start no new trial after this many seconds."),
    "finalists": Flag(int, "How many patterns get long training and fresh frames."),
    "sampler": Flag(str, "model or random."),
    "storage": Flag(str, "An Optuna storage's URL or path, in place of the workspace's file."),
    "overrides": Flag(
        list[str], "Override a scenario key: key=value, with dots for tables. Repeatable.", "--set"
    ),
    "workspace": Flag(str, "Where everything is written: ./duidd-runs, or DUIDD_WORKSPACE."),
    "framework": Flag(str, "tensorflow, or for a detector or a refiner torch."),
    "engine": Flag(str, "auto, kernels or tensorflow."),
    "threads": Flag(int, "By default every core, or DUIDD_THREADS."),
    "plugins": Flag(list[str], "A Python file with plugins. Repeatable.", "--plugin"),
    "tracking_uri": Flag(str, "An MLflow server or path, in place of the workspace's store."),
    "json": Flag(bool, "Print one JSON object."),
}
