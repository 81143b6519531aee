"""Waveforms and impairments, against plain dense algebra, closed forms and each other engine."""

import numpy as np
import on_air
import pytest
from scipy.special import erfc, softmax
from support import SMALL, bench, draw, engines_differ, flat, history, relative_error

import duidd
from duidd import core
from duidd.core.air.transmit import received, sent_grid
from duidd.core.engines.kernels import bridge
from duidd.core.graph.observer import WholeTrace
from duidd.core.scenario.scenario import flatten
from duidd.plugins.detectors.mmse_pic import MmsePic
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.registry.conformance import on_air as checks
from duidd.registry.conformance.subject import nudged
from duidd.studies.search.offers import offered_steps
from duidd.studies.search.settings import load_study
from duidd.studies.setup.scenarios import load_scenario

SELECTIVE = SMALL | {
    "subcarriers": 18,
    "channel": {"name": "tdl", "model": "C300"},
    "subcarrier_spacing_hz": 240e3,
}
UPLINK = {
    "antennas": 4,
    "csi": "ls",
    "pusch": {
        "n_size_bwp": 2,
        "dmrs": {"num_cdm_groups_without_data": 2},
        "users": [{"dmrs": {"dmrs_port_set": [port]}} for port in (0, 2)],
    },
}
SMOOTH = "ldpc:2[rule=sumproduct]"
POINTS, LABELS = core.constellation(4).astype(complex), core.bit_table(4)


@pytest.fixture(autouse=True)
def outsiders():
    for block in on_air.BLOCKS:
        duidd.register(block)


def detector(name, detect, base=core.Detector):
    return duidd.register(type("Own", (base,), {"name": name, "detect": detect, "cost": MmsePic.cost}))


def by_helpers(self, observation, prior, params):
    return MmsePic.detect(self, observation, prior, params)


def by_solving(self, observation, prior, params):
    """It leaves the helpers' chain, but treats all elements alike."""
    mean, variance = core.moments(prior)
    weights, precision = core.mmse_filter(observation.gram, variance)
    left = observation.y - core.matvec(observation.h, mean)
    residual = core.tf.reduce_sum(core.tf.math.conj(observation.h) * left[..., None], -2)
    return core.demap(mean + core.matvec(weights, residual), precision, 4)


def then_scaled(self, observation, prior, params):
    return core.tf.identity(by_solving(self, observation, prior, params))


def flattened(self, observation, prior, params):
    mean, variance = (each.reshape(prior.shape[:-1]) for each in core.moments(prior.flatten(0, 2)))
    weights, precision = core.mmse_filter(observation.gram, variance)
    residual = observation.matched - core.matvec(observation.gram, mean)
    return core.demap(mean + core.matvec(weights, residual), precision, 4)


class Told(WholeTrace):
    def __init__(self, prior):
        super().__init__()
        self.told = prior

    def prior(self, engine, stage, prior):
        return engine.load(self.told)


def detected(setup, name, samples, prior):
    receiver = setup.receiver(f"{name} ldpc:1")
    with bridge.uncompiled():
        receiver.run(setup.new_engine(), samples, receiver.starting_values(), observer=(told := Told(prior)))
    return told.history[0].extrinsic, receiver.plan_for(setup.new_engine())


def beliefs(samples):
    noise = np.random.default_rng(0).normal(size=samples.code_bits.shape)
    return ((2.0 * samples.code_bits - 1) * 1.5 + 3**0.5 * noise).astype(np.float32)


def dense_mmse_pic(samples, prior, spreading, distortion):
    """One filter for all symbols of an OFDM symbol, on the matrix from them to its time samples."""
    (frames, users, _), y, size = prior.shape, received(samples), len(spreading)
    belief = softmax(prior.reshape(frames, users, -1, size, 4).astype(float) @ LABELS.T, axis=-1)
    mean = belief @ POINTS
    variance = belief @ np.abs(POINTS) ** 2 - np.abs(mean) ** 2
    if np.count_nonzero(spreading) > size:
        variance = np.broadcast_to(variance.mean(axis=3, keepdims=True), variance.shape)
    to_time, llr = np.fft.ifft(np.eye(size), norm="ortho"), np.empty((*mean.shape, 4))
    for f, t in np.ndindex(frames, y.shape[1]):
        of_elements = np.einsum("ns,sbu->bnus", to_time, samples.h[f, 0]).reshape(-1, users, size)
        a, e = (each.reshape(len(each), -1) for each in (of_elements @ spreading, of_elements))
        doubt = variance[f, :, t].ravel()
        covariance = (a * doubt) @ a.conj().T + (e * np.repeat(distortion, size)) @ e.conj().T
        filters = np.linalg.solve(covariance + samples.n0[f] * np.eye(len(a)), a).conj().T
        gain = np.einsum("ij,ji->i", filters, a).real
        residual = (to_time @ y[f, t]).T.ravel() - a @ mean[f, :, t].ravel()
        estimate = mean[f, :, t].ravel() + filters @ residual / gain
        metric = (gain / (1 - doubt * gain))[:, None] * np.abs(estimate[:, None] - POINTS) ** 2
        gaps = [metric[:, bit == 0].min(1) - metric[:, bit == 1].min(1) for bit in LABELS.T]
        llr[f, :, t] = np.stack(gaps, -1).reshape(users, size, 4)
    return llr.reshape(prior.shape)


def test_spread_sends_the_symbols_as_time_samples():
    plain, spread = (bench(SELECTIVE, waveform=name) for name in ("none", "spread"))
    samples, rows = draw(spread, 100.0), spread.link.pilots.data_symbols
    symbols, sent = (sent_grid(samples.code_bits, each.link.shape)[:, :, rows] for each in (plain, spread))
    assert np.allclose(np.fft.ifft(sent, norm="ortho"), symbols, atol=1e-5)
    assert np.allclose(received(samples), np.einsum("fsbu,futs->ftsb", samples.h[:, 0], sent), atol=1e-3)


def test_everybodys_gaussian_detector_equals_a_dense_filter_in_time():
    setup = bench(SELECTIVE, waveform="spread clip")
    samples = draw(setup, 4.0, 2)
    prior, spreading = beliefs(samples), np.fft.fft(np.eye(18), norm="ortho")
    expected = dense_mmse_pic(samples, prior, spreading, setup.link.shape.distortion.noise)
    for name, detect in (("chain", by_helpers), ("program", by_solving), ("in_tensorflow", then_scaled)):
        detector(name, detect)
    for name in ("mmse_pic", "chain", "program", "in_tensorflow"):
        llr, plan = detected(setup, name, samples, prior)
        assert relative_error(llr, expected) < 1e-3, name
        assert any(way.route and way.route.untraced for way in plan.detectors.values()) == (
            name == "in_tensorflow"
        )
    unaided = dense_mmse_pic(samples, 0 * prior, spreading, setup.link.shape.distortion.noise)
    assert relative_error(detected(setup, "lmmse", samples, prior)[0], unaided) < 1e-3
    pytest.importorskip("torch")
    detector("in_torch", flattened, core.TorchDetector)
    assert relative_error(detected(setup, "in_torch", samples, prior)[0], expected) < 1e-3


@pytest.mark.parametrize("name", ["block_pic", "loco_pic", "lmmse", "chain"])
def test_users_in_turn_get_the_rows_of_a_whole_detection(name):
    detector("chain", by_helpers)
    setup = bench(SELECTIVE, waveform="spread clip", users=3)
    receiver, samples = setup.receiver(f"serial ({name} {SMOOTH})*2"), draw(setup, 2.0)
    by_rows, plan = history(receiver, engine := setup.new_engine(), samples), receiver.plan_for(engine)
    assert all(way.rows for way in plan.detectors.values())
    plan.detectors = {step: way._replace(rows=None) for step, way in plan.detectors.items()}
    assert relative_error(by_rows[-1].extrinsic, history(receiver, engine, samples)[-1].extrinsic) < 1e-3


def test_the_engines_agree_with_all_of_it_together():
    """One user has two linear waveforms, and a refiner gives samples and a distortion."""
    own = {"pusch.users.1.waveform": "spread overlay clip", "pusch.users.2.waveform": "clip"}
    setup = bench(UPLINK, impairments="limiter[level=2.5]", **own)
    assert max(engines_differ(setup, f"mmse_pic {SMOOTH} meddle refine mmse_pic {SMOOTH}", 8.0)) < 2e-3


def limiter(level):
    """The gain and the noise of a Gaussian of unit power whose size is limited (Rowe, 1982)."""
    gain = 1 - np.exp(-(level**2)) + np.pi**0.5 / 2 * level * erfc(level)
    return gain, (1 - np.exp(-(level**2))) / gain**2 - 1


def test_the_measured_gains_and_noises_are_the_closed_forms():
    link = bench(waveform="clip", subcarriers=240).link
    gain, noise = limiter(1.2)
    assert np.allclose(link.shape.distortion.gain, gain / (1 - np.exp(-1.44)) ** 0.5, 5e-3)
    assert np.allclose(link.shape.distortion.noise, noise, 0.05)

    setup = bench(impairments="limiter", subcarriers=240, users=4, **{"channel.power_control": False})
    samples = draw(setup, 10.0, 8)
    power = np.sum(np.abs(samples.h[:, 0, 0]) ** 2, axis=2) + samples.truth.n0[:, None]
    gain, noise = limiter(1.6 / power**0.5)
    assert np.median(np.abs(samples.bussgang.gain / gain - 1)) < 0.02
    sent = sent_grid(samples.code_bits, setup.link.shape)[:, :, setup.link.pilots.data_symbols]
    left = np.mean(
        np.abs(samples.y - np.einsum("fbu,futs->ftsb", samples.h[:, 0, 0], sent)) ** 2, axis=(1, 2)
    )
    told = np.einsum("fbb->fb", samples.noise_covariance[:, 0, 0]).real
    assert np.median(told / (samples.truth.n0[:, None] + noise * power)) == pytest.approx(1, abs=0.1)
    assert np.median(told / left) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("users", [1, 2, 3, 4])
def test_pilots_outlast_a_clipper_and_the_estimate_has_the_datas_gain(users):
    samples = draw(bench(waveform="clip[level=1]", csi="ls", users=users, subcarriers=24), 60.0)
    assert relative_error(samples.h, np.broadcast_to(samples.truth.h, samples.h.shape)) < 0.01


def test_harq_interferers_and_offsets_leave_a_spread_link_decodable():
    air = {"interferers.1.inr_db": 3, "channel.frequency_offset_hz": 200, "noise": "estimated"}
    slot = {"pusch.dmrs.additional_position": 1, "pusch.rv_sequence": [0, 2]}
    overrides = air | slot | {"waveform": "spread clip[level=1.6]", "impairments": "limiter[level=3]"}
    pattern = "serial (irc refine mmse_pic ldpc:6)*2"
    low, high = duidd.simulate(UPLINK, pattern, snr=[4, 22], frames=40, overrides=overrides).points
    assert high.bler_high < 0.15 < low.bler
    assert low.residual_bler < low.bler / 2


def test_a_link_without_pilot_symbols_delivers_more():
    wide = {"users": 1, "subcarriers": 120, "bits_per_symbol": 2, "csi": "ls", "data_symbols": 4}
    within = wide | {"waveform": "pilots_within", "csi": "correlate", "data_symbols": 8}
    found = [duidd.simulate(each, "mmse_pic ldpc:8", snr=15, frames=20).points[0] for each in (wide, within)]
    assert [point.bits_per_element for point in found] == [0.5, 1]


@pytest.mark.parametrize(
    ("scenario", "keys", "pattern", "words"),
    [
        *(
            (SMALL, {}, name, f"'{name}' cannot work behind the waveform 'spread'")
            for name in ("tree", "ep", "ml", "kbest")
        ),
        (SMALL, {}, "by_axes", "'by_axes' cannot work .* single symbols"),
        (SMALL, {}, "no_demap", "'no_demap' cannot work .* `demap`"),
        (SMALL, {}, "by_users", "'by_users' cannot work .* other axes"),
        (SMALL, {"waveform": "clip spread"}, "lmmse", "'spread' is linear, so it must stand before 'clip'"),
        (SMALL, {"waveform": "pilots_within", "csi": "ls"}, "lmmse", "'pilots_within' .* the estimator 'ls'"),
        (SMALL, {"waveform": "pilots_within"}, "irc lmmse", "'irc' uses the pilot symbols"),
        (UPLINK, {"waveform": "pilots_within"}, "lmmse", "always has its DMRS"),
        (
            UPLINK,
            {"pusch.dmrs.num_cdm_groups_without_data": 1, "pusch.users.2.dmrs.dmrs_port_set": [1]},
            "lmmse",
            "whole symbols",
        ),
        (SMALL, {"waveform.level": 2}, "lmmse", "waveform.level reaches none"),
        (SMALL, {"waveform.3.level": 2}, "lmmse", "waveform.3 reaches none"),
        (SMALL, {"impairments": "spread"}, "lmmse", "unknown impairment 'spread'"),
        (SMALL, {"waveform": [{"level": 2}]}, "lmmse", "'name' is required"),
        (SMALL, {"waveform": 3}, "lmmse", "must be a list"),
    ],
)
def test_what_cannot_work_is_refused_by_name(scenario, keys, pattern, words):
    detector("by_axes", lambda self, seen, prior, params: core.axis_moments(prior)[0])
    detector("no_demap", lambda self, seen, prior, params: 2 * prior)
    detector("by_users", lambda self, seen, prior, params: core.moments(prior[..., 0, :]))
    with pytest.raises(duidd.InputError, match=words):
        duidd.simulate(
            scenario, f"{pattern} ldpc:1", snr=0, frames=1, overrides={"waveform": "spread"} | keys
        )


def test_a_search_offers_only_what_applies(tmp_path):
    detector("no_demap", lambda self, seen, prior, params: 2 * prior)
    detector("chain", by_helpers)
    (path := tmp_path / "study.toml").write_text('scenario = "rayleigh-8x4"\nmax_decoder_iterations = 8\n')

    def offered(waveform):
        return {
            step.block.name for step in offered_steps(load_study(path, {}, {})[1], bench(waveform=waveform))
        }

    plain, spread, clipped = map(offered, ("none", "spread", "clip"))
    assert (plain - spread, clipped - plain) == ({"ep", "tree", "no_demap"}, {"meddle"})


def test_the_keys_read_alike_in_every_spelling_and_read_back():
    tables = [{"name": "spread"}, {"name": "clip", "level": 2}]
    meant = load_scenario({"waveform": tables}).describe()
    for stated, overrides in (
        (None, {"waveform": "Spread, clip[level=2]"}),
        (None, {"waveform": '[{name = "spread"}, {name = "clip", level = 2}]'}),
        (["spread", "clip"], {"waveform.level": "2"}),
        ("spread", {"waveform.2": "clip[level=2]"}),
        ("overlay clip[level=3]", {"waveform.1.name": "spread", "waveform.2.level": 2}),
        (None, flatten({"waveform": tables})),
    ):
        assert bench({"waveform": stated}, **overrides).scenario.describe() == meant
    assert "waveform" not in bench({"waveform": "spread"}, waveform="none").scenario.describe()
    own = bench(UPLINK, waveform="clip", impairments="limiter", **{"pusch.users.2.waveform.level": 2})
    assert [(each.streams, each.options.level) for each in own.link.shape.waveforms] == [
        ((0,), 1.2),
        ((1,), 2),
    ]
    assert load_scenario(own.scenario.describe()).describe() == own.scenario.describe()


def test_costs_count_the_transforms_and_the_distortion():
    plain, spread, clipped = (
        bench(waveform=name, subcarriers=16).receiver("lmmse ldpc:1 mmse_pic ldpc:1").cost()
        for name in ("none", "spread", "clip")
    )
    assert spread.operations - plain.operations == 3 * (2 * 4 * 16) * (2 * 4 + 3)
    assert clipped.detector_mults - plain.detector_mults == 6 * 2**3 + 4 * 2**2 * (1 + 4)


def test_a_capture_and_a_layer_take_raw_samples():
    keys = {"waveform": "spread clip", "impairments": "limiter"}
    setup, pattern = bench(SELECTIVE, **keys), "lmmse ldpc:2 mmse_pic ldpc:2"
    samples, receiver = draw(setup, 8.0), setup.receiver(pattern)
    expected = receiver.run(setup.new_engine(), samples, receiver.starting_values()).info
    y, h = (
        samples.y * samples.bussgang.gain[:, None, None],
        samples.h[:, 0] / setup.link.shape.distortion.gain,
    )
    capture = {"y": y, "h": h, "n0": samples.truth.n0}
    assert (
        relative_error(duidd.receive(SELECTIVE | keys, capture, pattern=pattern).arrays["info_llr"], expected)
        < 1e-3
    )
    assert relative_error(duidd.layer(SELECTIVE | keys, pattern)(*capture.values()), expected) < 1e-3


def changed(block, **members):
    return type("Changed", (block,), {"name": "changed", **members})


@pytest.mark.parametrize(
    ("check", "block"),
    [
        ("power", changed(on_air.Clip, send=lambda self, grid: 0.9 * grid)),
        (
            "streams_apart",
            changed(
                on_air.Clip, send=lambda self, grid: grid / np.abs(grid).mean(axis=(1, 2, 3), keepdims=True)
            ),
        ),
        ("linear", changed(on_air.Overlay, to_elements=lambda self, mean, variance: (mean, variance))),
        (
            "linear",
            changed(
                on_air.Overlay,
                to_symbols=lambda self, *given: (on_air.Overlay.to_symbols(self, *given)[0], given[1]),
            ),
        ),
        (
            "bussgang",
            changed(on_air.Limiter, bussgang=lambda self, power: core.Bussgang(1 + 0 * power, 0 * power)),
        ),
    ],
)
def test_each_check_catches_its_fault(check, block, monkeypatch):
    monkeypatch.setitem(checks.CHECKS, block.kind, [getattr(checks, check)])
    assert not duidd.plugins_check(block).passed
    assert duidd.plugins_check(block.__base__).passed


def test_gradients_pass_through_a_program_and_a_definition_behind_the_waveforms():
    """`mmse_pic` is the same detector, on kernels that the test of both engines holds."""
    detector("program", by_solving)
    detector("in_tensorflow", then_scaled)
    setup, gradients = bench(waveform="spread clip", csi="ls"), []
    samples, loss = draw(setup, 3.0), BinaryCrossEntropy(core.Options(), setup.link.shape)
    for name in ("mmse_pic", "program", "in_tensorflow"):
        receiver = setup.receiver(f"lmmse {SMOOTH} refine {name} {SMOOTH}")
        with bridge.uncompiled():
            _, found = receiver.loss_and_gradient(setup.new_engine(), samples, nudged(receiver), loss)
        gradients.append(flat(found))
    assert max(relative_error(each, gradients[0]) for each in gradients[1:]) < 2e-3


def test_an_override_reaches_the_users_own_waveforms():
    cell = {"pusch": {"users": [{"waveform": "clip[level=3]"}, {"dmrs": {"dmrs_port_set": [2]}}]}}

    def blocks(**overrides):
        found = bench(cell, **overrides).link.shape.waveforms
        return [(each.streams, getattr(each.options, "level", None)) for each in found]

    assert blocks(**{"waveform.level": 2}) == [((0,), 2)]
    assert blocks(**{"waveform.level": 2, "pusch.users.1.waveform.level": 4}) == [((0,), 4)]
    assert blocks(waveform="spread") == [((0, 1), None)]
    assert blocks(waveform="none") == []
    with pytest.raises(duidd.InputError, match=r"waveform\.depth reaches none"):
        blocks(**{"waveform.depth": 2})
