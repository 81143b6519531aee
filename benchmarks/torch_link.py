"""The torch module against Sionna 2's own MMSE-PIC and LDPC blocks, on one schedule and the same frames."""

import statistics
import sys
import time

import torch

import duidd
from duidd.core.support.sionna_versions import import_sionna, sionna_generation

USERS, ANTENNAS, BITS, SYMBOLS, SUBCARRIERS, K, N = 4, 8, 4, 10, 60, 1200, 2400
FRAMES, EBNO_DB, ROUNDS, TARGET = 32, -1.0, 5, 20
N0 = 10 ** (-EBNO_DB / 10) / (BITS * K / N)


class SionnaReceiver(torch.nn.Module):
    """`lmmse ldpc:6 mmse_pic ldpc:6`, with the paper's weights α, β, δ, ε and γ."""

    def __init__(self, phy, encoder):
        super().__init__()
        qam = {"constellation_type": "qam", "num_bits_per_symbol": BITS}
        self.lmmse = phy.mimo.LinearDetector("lmmse", "bit", "maxlog", **qam)
        self.pic = phy.mimo.MMSEPICDetector("bit", "maxlog", num_iter=1, **qam)
        decoding = {"cn_update": "minsum", "num_iter": 6, "hard_out": False, "return_state": True}
        self.inner = phy.fec.ldpc.LDPC5GDecoder(encoder, return_infobits=False, **decoding)
        self.last = phy.fec.ldpc.LDPC5GDecoder(encoder, return_infobits=True, **decoding)
        self.weights = torch.nn.Parameter(torch.tensor([1.0, 0.0, 1.0, 0.0, 1.0]))

    def forward(self, y, h, n0):
        y, h = y.flatten(1, 2), h.repeat(1, SYMBOLS, 1, 1)
        noise = n0 * torch.eye(ANTENNAS, dtype=y.dtype).expand(*y.shape, ANTENNAS)
        alpha, beta, delta, epsilon, gamma = self.weights
        first = self.lmmse(y, h, noise).transpose(1, 2).flatten(2)
        posterior, state = self.inner(first)
        prior = alpha * posterior - beta * first
        extrinsic = self.pic(y, h, noise, prior.unflatten(2, (-1, BITS)).transpose(1, 2))
        return self.last(
            delta * extrinsic.transpose(1, 2).flatten(2) - epsilon * prior, msg_v2c=gamma * state
        )[0]


def transmit(phy, encoder):
    bits = phy.mapping.BinarySource()([FRAMES, USERS, K])
    h = phy.utils.complex_normal([FRAMES, ANTENNAS, USERS])
    h /= h.abs().square().mean(1, keepdim=True).sqrt()
    y = (h @ phy.mapping.Mapper("qam", BITS)(encoder(bits))).mT.unflatten(1, (SYMBOLS, SUBCARRIERS))
    return bits, y + N0**0.5 * phy.utils.complex_normal(y.shape), h[:, None].repeat(1, SUBCARRIERS, 1, 1)


def frames_a_second(receiver, bits, y, h, backward):
    start, done = time.perf_counter(), 0
    while time.perf_counter() - start < 1:
        with torch.set_grad_enabled(backward):
            llr = receiver(y, h, N0)
        if backward:
            torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
        done += FRAMES
    return done / (time.perf_counter() - start)


def main():
    if sionna_generation() != 2:
        sys.exit("this needs Sionna 2: run make benchmark-sionna2")
    phy = import_sionna("phy")
    phy.config.seed, encoder = 1, phy.fec.ldpc.LDPC5GEncoder(K, N, num_bits_per_symbol=BITS)
    bits, y, h = transmit(phy, encoder)
    ours = duidd.layer("rayleigh-8x4", "lmmse ldpc:6 mmse_pic ldpc:6", framework="torch")
    receivers, met = (ours, SionnaReceiver(phy, encoder)), True
    print(
        "block errors, ours and Sionna's:",
        [int(((each(y, h, N0) > 0) != bits).any(2).sum()) for each in receivers],
    )
    for name, backward in (("forward", False), ("forward and backward", True)):
        rates = [
            [frames_a_second(each, bits, y, h, backward) for each in receivers] for _ in range(1 + ROUNDS)
        ][1:]
        ratio = statistics.median(own / peer for own, peer in rates)
        own, peer = map(statistics.median, zip(*rates, strict=True))
        print(
            f"{name}: {own:,.0f} against {peer:,.1f} frames a second, {ratio:.0f} times (at least {TARGET})"
        )
        met &= ratio >= TARGET
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
