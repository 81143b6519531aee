"""`amplifier` and `converter`, and the refiners that undo them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from support import SMALL, bench, complex_normal, counts, draw, engines_differ, relative_error

import duidd
from duidd import core
from duidd.core.air import layout
from duidd.core.air.transmit import received, sent_grid
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.engines.tensorflow.engine import grid_of
from duidd.core.interfaces.randomness import Purpose
from duidd.plugins.impairments.converter import best_step
from duidd.plugins.losses.bce import BinaryCrossEntropy
from duidd.plugins.refiners import dequantise
from duidd.plugins.refiners.kernels import cells
from duidd.studies.search.moves import Editor
from duidd.studies.search.offers import offered_steps
from duidd.studies.search.settings import load_study
from duidd.studies.search.space import Space

WIDE = SMALL | {"subcarriers": 72, "data_symbols": 6}
FADING = {"name": "tdl", "model": "C300", "power_control": False}
# Two layers behind one amplifier each, another amplifier, and none; with data among the pilots.
UPLINK = {
    "antennas": 4,
    "channel": FADING,
    "pusch": {
        "n_size_bwp": 2,
        "symbol_allocation": [0, 6],
        "dmrs": {"config_type": 2, "num_cdm_groups_without_data": 2},
        "users": [
            {"num_layers": 2, "dmrs": {"dmrs_port_set": [0, 1]}, "waveform": "amplifier[backoff_db=2]"},
            {"dmrs": {"dmrs_port_set": [2]}, "waveform": "amplifier[smoothness=5]", "tb": {"mcs_index": 3}},
            {"dmrs": {"dmrs_port_set": [3]}},
        ],
    },
}


class Turn(core.Impairment):
    name = "turn"

    def apply(self, samples, random):
        return samples * np.complex64(0.3 + 0.4j)


@pytest.fixture(autouse=True)
def with_turn():
    duidd.register(Turn)


def refined(setup, name, samples, llr, **changes):
    (block,) = setup.receiver(f"lmmse ldpc:1 {name} lmmse ldpc:1").stages[1].refiners
    params = {key: np.float32(changes.get(key, each.start)) for key, each in block.parameters().items()}
    seen, planes = KernelObservation.first(Tape(), samples, None), layout.llr_planes(llr, block.link)
    return block.refine_kernel(Tape(), seen, planes * 1, params)


def natural(planes, link):
    return layout.natural_complex(planes, (link.data_symbols, link.subcarriers))


def on_data(grid, setup):
    return np.moveaxis(grid[:, :, setup.link.pilots.data_symbols], 1, 3)


def true_llrs(samples, strength):
    """From a Gaussian channel, so that they are as sure as they say."""
    noise = np.random.default_rng(3).normal(size=samples.code_bits.shape)
    return np.float32((2.0 * samples.code_bits - 1) * strength + noise * (2 * strength) ** 0.5)


def soft_symbols(llr, link):
    """By weighing every point: [frame, symbol, subcarrier, stream]."""
    llr = llr.reshape(len(llr), link.users, link.data_symbols, link.subcarriers, -1)
    belief = special.softmax(llr @ core.bit_table(link.bits_per_symbol).T, axis=-1)
    return np.moveaxis(belief @ core.constellation(link.bits_per_symbol), 1, 3)


def slope(result, cause):
    return abs(np.vdot(cause, result) / np.vdot(cause, cause))


def test_the_steps_are_the_best():
    published = [(1.596, 0.3634), (0.9957, 0.1188), (0.5860, 0.03744), (0.3352, 0.01154), (0.1881, 0.003490)]
    assert np.array([best_step(bits) for bits in range(1, 6)]) == pytest.approx(np.array(published), rel=2e-3)

    def error(bits, step):
        x, weights = np.polynomial.legendre.leggauss(8)
        cell, top = np.arange(int(9 / step))[:, None], 2 ** (bits - 1) - 1
        inputs = (cell + (x + 1) / 2) * step
        return step * np.sum(
            weights * stats.norm.pdf(inputs) * (inputs - (cell.clip(max=top) + 0.5) * step) ** 2
        )

    for bits in range(1, 17):
        step, least = best_step(bits)
        assert error(bits, step) == pytest.approx(least, rel=1e-4)
        assert min(error(bits, step * 0.98), error(bits, step * 1.02)) > least


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_the_converter_rounds_time_samples_and_has_bussgangs_gain(bits):
    (block,) = bench(WIDE, impairments=f"converter[bits={bits}]").link.shape.impairments
    amplitude = np.logspace(-3, 3, 80).reshape(20, 4, 1, 1)
    given = np.complex64(complex_normal(20, 4, 10, 72) * amplitude)
    to_time = np.exp(2j * np.pi * np.outer(range(72), range(-36, 36)) / 72).T / 72**0.5
    deviation = np.sqrt(np.mean(abs(given) ** 2, axis=(2, 3), keepdims=True) / 2)
    levels, inputs = (np.arange(2**bits) - (2**bits - 1) / 2) * block.step, given @ to_time / deviation
    real, imag = (levels[abs(part[..., None] - levels).argmin(-1)] for part in (inputs.real, inputs.imag))
    for apply in (block.apply, block.apply_kernel):
        result = apply(given.copy(), None)
        assert np.mean(abs(result @ to_time / deviation - (real + 1j * imag)) > 1e-4) < 1e-4
        assert np.array_equal(apply(given[7:8].copy(), None), result[7:8])
        assert abs(apply(0 * given, None)).max() < 1e-12
    gain, noise = (each.item() for each in block.bussgang(np.array([[2.0]])))
    assert slope(result / deviation, given / deviation) == pytest.approx(gain, rel=0.01)
    assert np.mean(abs((result / gain - given) / deviation) ** 2) == pytest.approx(noise, rel=0.05)


@pytest.mark.parametrize(("before", "backoff_db", "p"), [("", 4, 2), ("", 1, 1000), ("spread", -3, 0.7)])
def test_the_amplifier_is_rapps_at_twice_the_rate(before, backoff_db, p):
    link = bench(WIDE, waveform=f"{before} amplifier[backoff_db={backoff_db},smoothness={p}]").link
    block, transmitter, bits = (
        link.shape.waveforms[-1],
        link.shape.transmitter,
        draw(bench(WIDE), 0, 60).code_bits,
    )
    given = sent_grid(bits, bench(WIDE, waveform=before).link.shape)
    to_time = np.exp(2j * np.pi * np.outer(range(-36, 36), range(144)) / 144) / 72**0.5
    u, saturation = given @ to_time, 10 ** (backoff_db / 20)
    larger, smaller = (
        np.maximum(abs(u) / saturation, 1),
        np.minimum(abs(u) / saturation, saturation / (abs(u) + 1e-30)),
    )
    in_band = u / larger / (1 + smaller ** (2 * p)) ** (0.5 / p) @ to_time.conj().T / 2
    data = np.s_[:, :, link.pilots.data_symbols]
    for send in (block.send, block.send_kernel):
        assert relative_error(result := send(given.copy()), in_band * block.scale) < 1e-5
        assert np.array_equal(send(given[7:8].copy()), result[7:8])
    assert np.mean(abs(result[data]) ** 2) == pytest.approx(1, rel=0.01)
    gain, noise = transmitter.bussgang
    assert np.mean(abs(result[data] / gain[0] - given[data]) ** 2) == pytest.approx(noise[0], rel=0.05)
    if p == 1000:  # a soft limiter of Gaussian samples
        closed_form = 1 - np.exp(-(saturation**2)) + np.pi**0.5 / 2 * saturation * special.erfc(saturation)
        assert gain / block.scale == pytest.approx([closed_form] * 2, rel=0.005)


def test_a_gaussian_is_cut_to_cells_of_any_width_however_far_out():
    means, steps = np.meshgrid([*np.linspace(-9, 9, 37), -1e6, 40, 1e6], [1e-3, 0.15, 0.21, 1, 4, 30, 1e5])
    means, steps = means.reshape(1, -1).astype("f"), steps.reshape(1, -1).astype("f")
    for bits in (1, 3):  # the cell from zero up is open, or one step wide
        low, high = -means, np.float64(steps) - means if bits > 1 else np.full(means.shape, dequantise.OPEN)
        planes = [np.zeros((*means.shape, 2, 16), "f") + each[..., None, None] for each in (steps / 2, means)]
        given = Taped(Tape(), planes[1]), Taped(Tape(), np.ones((*means.shape, 1), "f"))
        shift, kept = cells.cut(planes[0], steps, bits, *given, 1)
        distance = np.maximum(low, -high)
        near, far = distance <= dequantise.FAR, distance > dequantise.FAR
        meant = stats.truncnorm.stats(low[near].astype(float), high[near].clip(max=50))
        for mean, variance in [
            (shift.value[..., 0, 0], kept.value[..., 0]),
            map(np.array, dequantise.cut(low, high)),
        ]:
            assert mean[near] == pytest.approx(meant[0], abs=2e-5)
            assert variance[near] == pytest.approx(meant[1], rel=5e-3, abs=1e-8)
            assert np.all((abs(abs(mean[far]) - distance[far] - 0.1) < 0.2) & (mean * means < 0)[far])
            assert np.all((variance[far] >= 0) & (variance[far] < 0.04))


@pytest.mark.parametrize(
    "link", [WIDE | {"waveform": "amplifier"}, WIDE | {"waveform": "spread amplifier"}, UPLINK]
)
def test_undistort_finds_the_distortion_and_says_how_much_is_left(link):
    samples, shape = draw(setup := bench(link), 20, 40), setup.link.shape
    (gain, first), used = shape.distortion, setup.link.pilots.carries_data
    linear = replace(shape, waveform_choices=tuple(each[:-1] for each in shape.waveform_choices))
    sent, meant = (on_data(sent_grid(samples.code_bits, each), setup) for each in (shape, linear))
    for strength, most in ((0, 1.1), (6, 0.7), (100, 1e-3)):
        llr = true_llrs(samples, strength) * setup.link.carries_bit
        variance, mean = refined(setup, "undistort", samples, llr, floor=0).distortion
        left = np.mean(abs(sent / gain - meant - natural(mean, shape))[:, used] ** 2, axis=(0, 1))
        assert np.all(left <= most * first + 1e-10)
        cautious = 3 if shape.transmitter.linear else 1.35  # spread symbols have fewer peaks than a Gaussian
        assert np.all((0.7 * left - 1e-6 < variance.mean(0)) & (variance.mean(0) < cautious * left + 1e-6))


@pytest.mark.parametrize(("waveform", "most"), [("amplifier", 0.003), ("spread amplifier", 0.05)])
def test_undistort_does_not_confirm_a_wrong_belief(waveform, most):
    """The compression is over 0.1 here, and would come back if it counted as distortion."""
    samples, shape = draw(setup := bench(WIDE, waveform=waveform), 20, 40), setup.link.shape
    llr = true_llrs(samples, 6)
    other = llr.reshape(40, 2, 6, 72, 4).copy()
    other[:, :, :, ::9, :2] *= -1
    change = soft_symbols(other := other.reshape(llr.shape), shape) - soft_symbols(llr, shape)
    before, after = (
        natural(refined(setup, "undistort", samples, each).distortion.mean, shape) for each in (llr, other)
    )
    assert (
        slope(after - before, np.fft.fft(change, axis=2, norm="ortho") if "spread" in waveform else change)
        < most
    )


@pytest.mark.parametrize(("bits", "before"), [(1, ""), (2, "turn"), (12, "")])
def test_dequantise_gives_extrinsic_samples_and_their_noise(bits, before):
    link, random = WIDE | {"channel": FADING}, np.random.default_rng(0)
    setup = bench(link | {"impairments": f"{before} converter[bits={bits}]"})
    samples, shape = draw(setup, 10, 40), setup.link.shape
    exact = received(draw(bench(link, impairments="converter[bits=16]"), 10, 40))
    coarse = np.mean(abs(received(samples) - exact) ** 2)
    for strength, most in ((0, 1.01), (8, 0.85 if bits < 3 else 1.01)):
        _, covariance, y, _ = refined(
            setup, "dequantise", samples, llr := true_llrs(samples, strength), floor=0
        )
        error = natural(y, shape) - exact
        noise = np.einsum("ftsii->fi", covariance - samples.noise_covariance).real + samples.bussgang.noise
        assert np.mean(abs(error) ** 2) < most * coarse
        assert noise.mean() == pytest.approx(np.mean(abs(error) ** 2), rel=0.15)
        assert slope(error, (samples.h @ soft_symbols(llr, shape)[..., None])[..., 0] - exact) < 0.03
    wrong = refined(setup, "dequantise", samples, 100 * random.normal(size=llr.shape).astype("f"))
    assert np.isfinite(wrong.y).all()


BOTH = "dequantise undistort"


@pytest.mark.slow
def test_the_kernels_have_the_definitions_gradients_beside_the_other_refiners():
    on_air = {"waveform": "spread amplifier", "impairments": "turn converter"}
    setup = bench(SMALL | on_air, csi="ls", subcarriers=19)
    llrs, gradient, worst = engines_differ(
        setup, "lmmse ldpc:1 undistort refine dequantise irc block_pic ldpc:1 with ldpc[rule=sumproduct]", 2.0
    )
    assert llrs < 1e-4
    assert max(gradient, worst / 5) < 2e-3


def test_the_kernels_are_the_definitions_on_a_mixed_uplink():
    setup = bench(UPLINK, csi="ls", impairments="converter[bits=6]")
    samples, shape = draw(setup, 15), setup.link.shape
    llr = true_llrs(samples, 5) * setup.link.carries_bit
    grid, prior = grid_of(samples), np.moveaxis(llr.reshape(3, 4, shape.data_symbols, 24, -1), 1, 3)
    found = {}
    for block in setup.receiver(f"lmmse ldpc:1 {BOTH} lmmse ldpc:1").stages[1].refiners:
        params = {key: np.float32(each.start) for key, each in block.parameters().items()}
        meant = block.refine(
            grid._replace(first_y=grid.y), grid.first_estimate, core.tf.constant(prior), params
        )
        found[block.name] = refined(setup, block.name, samples, llr), meant
    (ours, meant), y = found["dequantise"], received(samples)
    assert relative_error(natural(ours.y, shape) - y, np.array(meant.y) - y) < 2e-2  # which is tiny at 6 bits
    assert relative_error(ours.noise_covariance, np.array(meant.noise_covariance)) < 1e-5
    ours, meant = (each.distortion for each in found["undistort"])
    assert relative_error(natural(ours.mean, shape), np.array(meant.mean)) < 1e-4
    assert relative_error(ours.variance, np.array(meant.variance)) < 1e-4


def test_dequantise_keeps_the_covariance_that_irc_has_found():
    setup = bench(csi="ls", impairments="converter")
    (block,) = setup.receiver("irc lmmse ldpc:1 dequantise lmmse ldpc:1").stages[1].refiners
    params = {key: np.float32(each.start) for key, each in block.parameters().items()}
    result = block.refine_kernel(Tape(), KernelObservation.first(Tape(), draw(setup), None), None, params)
    assert result.noise_covariance is None
    assert "noise" not in params


@pytest.mark.parametrize(
    ("changes", "refiners"),
    [
        ({"bits_per_symbol": 8, "code.rate": 0.85, "waveform": "amplifier[backoff_db=3]"}, "undistort"),
        (
            {"bits_per_symbol": 8, "code.rate": 0.85, "waveform": "spread amplifier[backoff_db=1]"},
            "undistort",
        ),
        ({"code.rate": 0.7, "impairments": "converter", "csi": "ls"}, "dequantise refine"),
        ({"code.rate": 0.7, "impairments": "converter", "waveform": "amplifier[backoff_db=0]"}, BOTH),
    ],
)
def test_with_next_to_no_noise_they_mend_blocks_and_break_none(changes, refiners):
    setup = bench(WIDE | {"channel": FADING}, **changes)
    samples, failed = setup.link.draw(5, Purpose.EVALUATE, 0, 60, 60.0), []
    for steps in (refiners.replace("undistort", "").replace("dequantise", ""), refiners):
        receiver = setup.receiver(f"({steps} block_pic ldpc:4[schedule=layered,rule=offset])*6")
        info = receiver.run(setup.new_engine(), samples, receiver.starting_values(), True).info
        failed.append(setup.link.bit_errors(info, samples) > 0)
    assert failed[0].sum() > 10
    assert failed[1].sum() < 0.7 * failed[0].sum()
    assert np.sum(failed[1] & ~failed[0]) <= 1


@pytest.mark.parametrize(
    ("changes", "name", "message"),
    [
        ({"waveform": "spread", "impairments": "converter"}, "undistort", "needs the waveform 'amplifier'"),
        ({"waveform": "amplifier amplifier"}, "undistort", "the only one that distorts"),
        (
            {"waveform": "amplifier"},
            "dequantise",
            "'converter' as the last impairment, and this link has none",
        ),
        ({"impairments": "converter turn"}, "dequantise", "ends with 'turn'"),
    ],
)
def test_a_link_that_does_not_suit_is_refused_by_name(changes, name, message):
    with pytest.raises(duidd.InputError, match=f"'{name}'.*{message}"):
        duidd.cost(SMALL | changes, f"lmmse ldpc:2 {name} lmmse ldpc:2")


def test_they_run_with_harq_and_counts_do_not_depend_on_the_batch():
    changes = {"impairments": "converter[bits=3]", "csi": "ls", "pusch.rv_sequence": [0, 2]}
    pattern = f"({BOTH} block_pic ldpc:4[schedule=layered,rule=offset])*3"
    few, many = (
        duidd.simulate(UPLINK, pattern, snr=14, frames=20, batch=batch, fresh=True, overrides=changes)
        for batch in (3, 20)
    )
    assert counts(few) == counts(many)
    assert few.points[0].residual_bler == many.points[0].residual_bler < 0.7 * few.points[0].bler


def test_training_on_the_uplink_reaches_every_parameter():
    setup = bench(UPLINK, csi="ls", impairments="converter")
    receiver = setup.receiver(f"lmmse ldpc:2 {BOTH} refine mmse_pic ldpc:2 with ldpc[rule=sumproduct]")
    samples, loss = draw(setup, 8), BinaryCrossEntropy(core.Options(), setup.link.shape)
    _, gradient = receiver.loss_and_gradient(setup.new_engine(), samples, receiver.starting_values(), loss)
    own = [each for name, each in gradient.items() if name.endswith(("doubt", "depth", "noise", "floor"))]
    assert len(own) == 7
    assert np.all(np.isfinite(own) & (np.array(own) != 0))


def test_a_search_offers_each_where_it_applies(tmp_path):
    (path := tmp_path / "study.toml").write_text('scenario = "rayleigh-8x4"\nmax_decoder_iterations = 8\n')
    study = load_study(path, {}, {})[1]
    for changes, meant in (
        ({"waveform": "spread", "impairments": "turn"}, set()),
        ({"waveform": "amplifier"}, {"undistort"}),
        ({"impairments": "converter"}, {"dequantise"}),
    ):
        assert {step.block.name for step in offered_steps(study, bench(**changes))} & {*BOTH.split()} == meant
        editor = Editor(Space(study, bench(**changes, csi="ls")), study.budget, 0)
        first, later = set(), set()
        for pattern in filter(None, (editor.drawn() for _ in range(12))):
            for number, stage in enumerate(pattern.stages):
                (later if number else first).update(each.block.name for each in stage.refiners)
        assert (first, later) == ({"refine"}, {"refine", *meant})


DRIVEN = {
    "antennas": 4,
    "csi": "ls",
    "waveform": "amplifier[backoff_db=1]",
    "channel": {"name": "tdl", "model": "A30", "doppler_hz": 10},
    "pusch": {"n_size_bwp": 4, "dmrs": {"additional_position": 1}, "tb": {"mcs_index": 18}},
}


@pytest.mark.parametrize("groups", [1, 2])
def test_an_estimated_noise_level_leaves_the_distortion_out(groups):
    """At 18 dB the pilots' distortion exceeds the noise. With one CDM group, the data change it."""
    keys = {"noise": "estimated", "pusch.dmrs.num_cdm_groups_without_data": groups}
    samples = draw(bench(DRIVEN, **keys), 18.0, 60)
    assert 0.6 < np.mean(samples.n0) / 10**-1.8 < 1.6


@pytest.mark.parametrize(
    ("changes", "snr"),
    [
        ({"pusch.num_layers": 2}, 45),
        ({"antennas": 1}, 45),
        ({"noise": "estimated", "interferers": [{"inr_db": 35}]}, 45),
        ({"antennas": 8, "pusch.num_layers": 2, "interferers": [{"inr_db": 40}, {"inr_db": 25}]}, 30),
    ],
)
def test_irc_and_refine_lose_no_block_to_a_distortion_far_above_the_noise(changes, snr):
    pattern = "(irc refine mmse_pic ldpc:6)*3"
    (point,) = duidd.simulate(DRIVEN, pattern, snr=snr, frames=16, overrides=changes).points
    assert point.block_errors == 0


def test_bpsk_is_measured_as_it_is_sent():
    keys = {"pusch.transform_precoding": True, "pusch.tb.pi2bpsk": True, "pusch.tb.mcs_index": 1}
    setup = bench(DRIVEN, **keys)
    shape, bits = setup.link.shape, draw(setup, 10.0, 40).code_bits
    sent, clean = (
        sent_grid(bits, link)[:, :, setup.link.pilots.data_symbols]
        for link in (shape, bench(DRIVEN, waveform="none", **keys).link.shape)
    )
    (gain,), (noise,) = shape.distortion
    assert np.mean(np.abs(sent) ** 2) == pytest.approx(1, abs=0.005)
    assert np.mean(np.abs(sent / gain - clean) ** 2) == pytest.approx(noise, rel=0.05)


@pytest.mark.parametrize("waveform", ["spread", "amplifier[backoff_db=0]"])
def test_a_failed_block_reports_the_sinr_of_a_good_one(waveform):
    pilots, found = bench(DRIVEN).link.pilots, []
    for mcs in (4, 27):
        changes = {"antennas": 1, "waveform": waveform, "pusch.tb.mcs_index": mcs}
        samples = draw(bench(DRIVEN, **changes), 10.0, 12)
        y = np.zeros((12, 14, 48, 1), np.complex64)
        y[:, pilots.data_symbols], y[:, pilots.pilot_symbols] = received(samples), samples.y_pilots()
        result = duidd.receive(DRIVEN, {"y": y}, "(irc refine mmse_pic ldpc:4)*2", overrides=changes)
        assert result.crc_failures == 12 * (mcs == 27)
        found.append(result.arrays["sinr_db"].mean())
    assert abs(found[1] - found[0]) < 1.5
