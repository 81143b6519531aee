"""The built-in blocks, a folder for each kind. They register as any other package's do."""

import importlib
from typing import Any

from duidd.core import Block
from duidd.registry.hooks import hookimpl

# The first release's blocks, and the defaults that its files took for granted. Never change this table.
FIRST_RELEASE: dict[str, dict[str, Any]] = {
    "ldpc": {"schedule": "flooding", "order": "reverse", "rule": "minsum"},
    "ml": {"method": "exact"},
    "kbest": {"k": 16},
    **{name: {} for name in ("lmmse", "mmse_pic", "loco_pic", "mf_pic", "genie", "block_pic", "ep")},
    **{
        name: {}
        for name in ("linear", "extrinsic", "dense", "nr", "alist", "perfect", "ls", "bce", "logsumexp")
    },
    **{name: {} for name in ("rayleigh", "awgn", "file", "raytraced", "umi", "uma", "rma", "cdl", "tdl")},
}


@hookimpl
def duidd_blocks() -> list[type[Block]]:
    from duidd.plugins.channels import awgn, file, rayleigh, raytraced, tr38901
    from duidd.plugins.codes import alist, conv, nr
    from duidd.plugins.decoders import bcjr, ldpc
    from duidd.plugins.detectors import (
        block_pic,
        ep,
        kbest,
        lama,
        lmmse,
        loco_pic,
        mf_pic,
        ml,
        mmse_pic,
        oamp,
        tree,
    )
    from duidd.plugins.estimators import linear as linear_estimators
    from duidd.plugins.estimators import perfect
    from duidd.plugins.exchanges import dense, extrinsic, linear
    from duidd.plugins.formats import logs, recordings
    from duidd.plugins.impairments import converter
    from duidd.plugins.losses import bce, logsumexp, wrong_bits
    from duidd.plugins.refiners import dequantise, irc, refine, undistort
    from duidd.plugins.schedulers import parallel, serial
    from duidd.plugins.waveforms import amplifier, spread

    for kind in (
        "codes",
        "decoders",
        "detectors",
        "estimators",
        "exchanges",
        "impairments",
        "losses",
        "refiners",
        "schedulers",
        "waveforms",
    ):
        importlib.import_module(f"{__name__}.{kind}.kernels.attached")
    return [
        *(lmmse.Lmmse, mmse_pic.MmsePic, loco_pic.LocoPic, mf_pic.MfPic, mf_pic.Genie, block_pic.BlockPic),
        *(ep.ExpectationPropagation, ml.MaximumLikelihood, kbest.KBest, tree.Tree, oamp.Oamp, lama.Lama),
        *(refine.Refine, irc.Irc, undistort.Undistort, dequantise.Dequantise),
        *(parallel.Parallel, serial.Serial),
        *(linear.Linear, extrinsic.Extrinsic, dense.Dense),
        *(ldpc.Ldpc, bcjr.Bcjr),
        *(nr.NrLdpc, alist.Alist, conv.Convolutional),
        *(spread.Spread, amplifier.Amplifier, converter.Converter),
        *(rayleigh.Rayleigh, awgn.Awgn, file.ChannelFile, raytraced.RayTraced),
        *(tr38901.Umi, tr38901.Uma, tr38901.Rma, tr38901.Cdl, tr38901.Tdl),
        *(perfect.Perfect, linear_estimators.LeastSquares, linear_estimators.LmmseEstimator),
        *(bce.BinaryCrossEntropy, logsumexp.LogSumExp, wrong_bits.WrongBits),
        # Of the formats, the last is asked first.
        *(recordings.Raw, recordings.SrsranDump, recordings.Arrays, recordings.Sigmf, recordings.OaiRecords),
        *(recordings.DataLakeFronthaul, logs.Table, logs.DataLakeFapi, logs.SrsranLog),
    ]
