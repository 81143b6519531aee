"""An override, an argument or a declaration either acts or gets a message."""

import json
from pathlib import Path

import numpy as np
import pytest
from slots import scenario
from support import SMALL, bench

import duidd
from duidd import core
from duidd.core.interfaces.randomness import Purpose
from duidd.plugins.estimators.linear import LeastSquares

OWN_RATES = """antennas = 4
[pusch]
n_size_bwp = 2
[[pusch.users]]
tb.mcs_index = 10
n_rnti = 7
[[pusch.users]]
dmrs.dmrs_port_set = [2]
tb.mcs_index = 14
"""
QUICK = "--frames=100", "--target-bler=0.1"


def test_a_common_key_that_users_state_themselves(cli):
    Path("cell.toml").write_text(OWN_RATES)
    users = bench(
        "cell.toml", **{"pusch.tb.mcs_index": 3, "pusch.users.2.tb.mcs_index": 5}
    ).scenario.pusch.users
    assert [user.tb.mcs_index for user in users] == [3, 5]
    assert (
        "does not reach user 1"
        in cli("cost", "cell.toml", "--pattern=lmmse ldpc", "--set=pusch.n_rnti=9").err
    )


def test_a_study_is_the_one_at_its_path(shared_workspace, cli):
    for folder, count in ((shared_workspace / "studies/twin", 1), (Path("theirs/twin"), 8)):
        folder.mkdir(parents=True)
        weights = {"format": 1, "pattern": f"lmmse ldpc:{count}", "parameters": {}}
        (folder / "weights.json").write_text(json.dumps(weights))
    found = cli("compare", "twin", "theirs/twin", "--scenario=small.toml", *QUICK, "--json").json["receivers"]
    assert [each["decoder_iterations"] for each in found] == [1, 8]
    assert found[0]["label"] != found[1]["label"]


def test_two_data_files_that_change_places():
    Path("ratio.py").write_text(
        "import numpy as np\nfrom duidd import core\n"
        "class Ratio(core.ChannelSource):\n"
        "    name, power_control = 'ratio', False\n"
        "    def draw(self, random):\n"
        "        return np.load('up.npy') / np.load('down.npy') * random.complex_normal(2, 4, 1, 1)\n"
    )
    errors = []
    for up, down in ((1.0, 2.0), (2.0, 1.0)):
        np.save("up.npy", up), np.save("down.npy", down)
        result = duidd.simulate(
            SMALL | {"channel": "ratio"}, "lmmse ldpc:4", ebno=3, frames=50, plugins=["ratio.py"]
        )
        errors.append(result.points[0].block_errors)
    assert errors[0] > 30 > 3 > errors[1]


def test_users_who_each_name_one_set_take_distinct_positions():
    np.save("set.npy", np.random.default_rng(0).normal(size=(8, 4, 48)).view(complex))
    own = {"channel": {"name": "file", "path": "set.npy", "axes": "position,antenna,subcarrier"}}
    table = {
        "antennas": 4,
        "pusch": {"n_size_bwp": 2, "users": [own, own | {"dmrs": {"dmrs_port_set": [2]}}]},
    }
    h = bench(table).link.draw(0, Purpose.EVALUATE, 0, 100, 0.0).h
    assert np.abs(h[..., 0] - h[..., 1]).max(axis=(1, 2, 3)).min() > 0.1


class Trainable(LeastSquares):
    name = "trainable"

    def parameters(self):
        return {"weight": core.Parameter(1.0)}


class Turning(core.ChannelSource):
    name = "turning"

    def draw(self, random):
        still = random.complex_normal(self.link.users, self.link.antennas, 1, 1)
        return still * np.exp(0.2j * np.arange(self.link.symbols))[:, None]


@pytest.mark.parametrize(
    ("block", "key", "word"), [(Trainable, "csi", "parameters"), (Turning, "channel", "time_varying")]
)
def test_a_declaration_without_effect_and_a_missing_one(block, key, word, cli):
    duidd.register(block)
    failed = [each.message for each in duidd.plugins_check(block).checks if not each.passed]
    assert len(failed) == 1
    assert word in failed[0]
    if key == "channel":
        command = "simulate", "small.toml", "--pattern=lmmse ldpc", "--ebno=5", "--frames=5"
        assert word in cli(*command, f"--set=channel={block.name}").err


def test_overrides_as_a_list_and_arguments_without_use(cli):
    assert duidd.cost(SMALL, "lmmse ldpc", overrides=["users=1"]) == duidd.cost(
        SMALL | {"users": 1}, "lmmse ldpc"
    )
    with pytest.raises(duidd.InputError, match="key=value"):
        duidd.cost(SMALL, "lmmse ldpc", overrides=["users"])
    assert "no effect" in cli("plugins", "list", "--set=users=2").err
    assert (
        "no effect"
        in cli(
            "simulate", "small.toml", "--pattern=lmmse ldpc", "--ebno=0", "--frames=5", "--precision=0.3"
        ).err
    )


def test_the_known_keys_are_those_of_the_uplink():
    with pytest.raises(duidd.InputError) as error:
        bench(scenario("plain"), cfo=1)
    known = str(error.value).partition("Known: ")[2].split(", ")
    assert "pusch" in known
    assert not {"users", "code", "subcarriers"} & set(known)


def test_a_missing_plugin_is_named_with_its_file():
    weights = {
        "format": 1,
        "pattern": "mine ldpc",
        "parameters": {},
        "plugins": {"detector.mine": "mine.py 0a1b"},
    }
    Path("w.json").write_text(json.dumps(weights))
    with pytest.raises(duidd.InputError, match=r"--plugin mine\.py"):
        duidd.cost(SMALL, weights="w.json")


@pytest.mark.parametrize("command", ["compare", "sweep", "inspect", "train", "search"])
def test_a_workspace_that_cannot_be_written_is_found_first(command, cli, monkeypatch):
    Path("file").touch()
    monkeypatch.setattr(
        "duidd.core.graph.receiver.Receiver.run", lambda *given, **named: pytest.fail("it began")
    )
    arguments = {
        "compare": ["lmmse ldpc", "--scenario=small.toml"],
        "sweep": ["small.toml", "--over=users=1,2", "--pattern=lmmse ldpc"],
        "search": ["small.toml", "--baseline=lmmse ldpc"],
    }.get(command, ["small.toml", "--pattern=lmmse ldpc"])
    assert "file/runs" in cli(command, *arguments, "--workspace=file/runs", status=2).err


def test_a_failed_write_keeps_the_earlier_files_and_the_figures(cli, monkeypatch):
    Path("table.csv").write_text("earlier")

    def full_disk(*given, **named):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full_disk)
    done = cli("compare", "lmmse ldpc:3", "--scenario=small.toml", *QUICK, "--csv=table.csv", status=1)
    assert "bler.p" in done.err
    assert "lmmse ldpc:3" in done.out
    assert Path("table.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ({"pusch.n_rnti": "0x4601"}, {"pusch.n_rnti": 17921}),
        ({"pusch.tb.mcs_table": "qam64LowSE"}, {"pusch.tb.mcs_table": 3}),
        ({"pusch.dmrs.additional_position": "pos2"}, {"pusch.dmrs.additional_position": 2}),
        ({"pusch.dmrs.config_type": "type2"}, {"pusch.dmrs.config_type": 2}),
        ({"pusch.dmrs.length": "len2"}, {"pusch.dmrs.length": 2}),
        ({"pusch.users.2.dmrs.dmrs_port_set": "1003"}, {"pusch.users.2.dmrs.dmrs_port_set": 3}),
        (
            {"pusch.mapping_type": "typeB", "pusch.symbol_allocation": "[2, 12)"},
            {"pusch.mapping_type": "B", "pusch.symbol_allocation": [2, 10]},
        ),
        ({"pusch.carrier.subcarrier_spacing": "kHz15"}, {"subcarrier_spacing_hz": "15 kHz"}),
        ({"pusch.carrier.subcarrier_spacing": "60e3"}, {"subcarrier_spacing_hz": 60e3}),
        ({"carrier_hz": "3.5GHz"}, {"carrier_hz": 3.5e9}),
        ({"channel.model": "TDLA30-10"}, {"channel.model": "A30", "channel.doppler_hz": 10}),
        (
            {"channel.model": "TDL-C", "channel.delay_spread": "300 ns"},
            {"channel.model": "C", "channel.delay_spread": 3e-7},
        ),
        ({"pusch.power_db": "−3 dB"}, {"pusch.power_db": -3}),
    ],
    ids=str,
)
def test_values_as_5g_engineers_type_them(typed, plain):
    one, other, untouched = (
        bench(scenario("plain"), **each).scenario.describe() for each in (typed, plain, {})
    )
    assert one == other != untouched


@pytest.mark.parametrize(
    "changes",
    [{"pusch.rv_sequence": "[0, 4)"}, {"carrier_hz": "3.5 ms"}, {"channel.model": "CDL-A"}],
    ids=str,
)
def test_what_would_be_misread_is_refused(changes):
    with pytest.raises(duidd.InputError, match=next(iter(changes)).rpartition(".")[2]):
        bench(scenario("plain"), **changes)
