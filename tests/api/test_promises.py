"""What was released keeps working: the public names, and a fixture of every stored format."""

import csv
import dataclasses
import inspect
import json
import shutil
import sqlite3
import typing
from contextlib import closing
from pathlib import Path

import pytest
from support import ROOT, SMALL, TWO_STAGES

import duidd
from duidd import core, registry
from duidd.api.common import Context
from duidd.cli.flags import FLAGS

FIXTURES = ROOT / "tests" / "fixtures"


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    for place, each in enumerate(parameters):
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({'*' if each.kind >= each.KEYWORD_ONLY else place}: {each.name}{default})"


def fields(kind):
    if dataclasses.is_dataclass(kind):
        for name, hint in typing.get_type_hints(kind).items():
            yield f"{kind.__name__}.{name}"
            yield from fields(hint)
    for argument in typing.get_args(kind):
        yield from fields(argument)


def public_api():
    """One line for each name, argument, member and result field."""
    for module in (duidd, core, registry):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}"
            if inspect.isfunction(value):
                yield from signature(name, value)
                yield from fields(typing.get_type_hints(value).get("return"))
            elif inspect.isclass(value) and name != "Tensor" and value.__module__.startswith("duidd"):
                for member in {*vars(value), *vars(value).get("__annotations__", ())}:
                    if not member.startswith(("_", "model_")):
                        yield f"{name}.{member}"
                        if inspect.isfunction(method := vars(value).get(member)):
                            yield from signature(f"{name}.{member}", method)
    yield from (f"flag {flag.spelling or name}" for name, flag in FLAGS.items())


def test_the_public_api_is_pinned():
    """A line may be added to the file, deliberately. None may leave it."""
    assert set(public_api()) == set((FIXTURES / "public_api.txt").read_text().splitlines())
    manual = (ROOT / "docs" / "conventions.md").read_text()
    assert [name for name in duidd.__all__ if f"`{name}`" not in manual] == []


def test_weights_and_channel_set_format_1():
    scenario = SMALL | {"channel": {"name": "file", "path": FIXTURES / "channels-1.h5"}}
    (point,) = duidd.simulate(
        scenario, weights=FIXTURES / "weights-1.json", ebno=-2, frames=200, fresh=True
    ).points
    assert point.block_errors == pytest.approx(322, abs=1)


@pytest.mark.parametrize(("name", "errors"), [("conv", (9, 21)), ("per-layer", (56, 286))])
def test_weights_in_a_former_spelling_give_the_counts_that_they_gave(name, errors):
    """The generators 101 and 111 are octal here, though they look binary; per_layer is weights=layer."""
    path = FIXTURES / f"weights-1-{name}.json"
    scenario = Context({}).weights(path).origin["scenario"]
    (point,) = duidd.simulate(scenario, weights=path, ebno=2, frames=200, fresh=True).points
    assert point.block_errors == pytest.approx(errors[0], abs=1)
    assert point.bit_errors == pytest.approx(errors[1], rel=0.1)


def test_a_recording_and_its_grants_open_whole():
    """Two users on shared and separate resource blocks, and a retransmission, as `record` wrote them."""

    def blocks(path):
        rows = csv.DictReader(Path(path).read_text().splitlines())
        return [(row["slot"], int(row["n_rnti"], 0), row["payload"]) for row in rows]

    shutil.copytree(FIXTURES / "recording-1", "site")
    cell, sent = Path("site/cell.toml"), blocks("site/site.payloads.csv")
    received = duidd.receive(
        cell, "site/site.sigmf-meta", "lmmse ldpc:8", grants="site/site.grants.csv", out="blocks.csv"
    )
    assert (received.blocks, received.crc_failures, received.start_sample) == (5, 0, 37)
    assert received.frequency_offset_hz == pytest.approx(500, abs=30)
    assert blocks("blocks.csv") == sent

    cell.write_text(cell.read_text() + '[recording]\npath = "site.sigmf-meta"\ngrants = "site.grants.csv"\n')
    duidd.receive(cell, pattern="lmmse ldpc:8", out="again.csv")
    assert blocks("again.csv") == sent


@pytest.mark.parametrize("name", ["study-1", "study-2", "study-3"])
@pytest.mark.slow
def test_a_study_of_each_format_resumes(name):
    folder = Path("workspace/studies", name)
    shutil.copytree(FIXTURES / name, folder)
    with closing(sqlite3.connect(folder / "optuna.db")) as database:
        database.executescript((folder / "optuna.sql").read_text())
    result = duidd.search(folder / f"{name}.toml", trials=3, workspace="workspace")
    assert [trial.pattern for trial in result.trials[:2]] == [TWO_STAGES, "lmmse ldpc:6"]
    assert result.trials[0].weights
    assert len(result.trials) == 3


def test_an_export_of_format_1_is_made_again_and_replaced():
    shutil.copytree(FIXTURES / "export-1", "vectors")
    earlier = {path: path.read_text() for path in Path("vectors").glob("*/*.txt")}
    duidd.export(
        SMALL | {"users": 1, "data_symbols": 1}, "lmmse ldpc:1[bits=5]", out="vectors", ebno=2, frames=1
    )
    assert len(earlier) > 10
    assert {path: path.read_text() for path in earlier} == earlier


def test_a_newer_format_is_refused():
    Path("new.json").write_text(
        json.dumps(json.loads((FIXTURES / "weights-1.json").read_text()) | {"format": 99})
    )
    with pytest.raises(duidd.InputError, match="format is 99"):
        duidd.cost(SMALL, weights="new.json")


def test_shipped_receivers(cli):
    listed = {each["name"]: each for each in cli("receivers", "--json").json["receivers"]}
    for name, each in listed.items():
        assert duidd.cost(each["scenario"], weights=name).detector_mults == each["detector_mults"]
    for name in ("rayleigh-8x4-duidd-mmse-pic-2x6", "rayleigh-8x4-in-turn"):
        (point,) = duidd.simulate(
            "rayleigh-8x4", weights=name, ebno=listed[name]["ebno_at_target"], frames=4000, seed=2
        ).points
        assert point.bler_low < 0.01 < point.bler_high


@pytest.mark.slow
def test_no_shipped_receiver_leans_on_early_exit():
    for each in duidd.receivers().receivers:
        if each.scenario == "rayleigh-8x4":
            settings = {"ebno": each.ebno_at_target, "frames": 300, "seed": 2, "early_exit": False}
            (point,) = duidd.simulate(each.scenario, weights=each.name, **settings).points
            assert point.bler < 0.03, each.name
