"""What stands before the first word: a gain control, and the noise estimator's whitening matrix."""

from typing import Any, NamedTuple

import numpy as np

from duidd.core.compiler.integer.observation import Front
from duidd.core.compiler.integer.program import Port, Program
from duidd.core.interfaces.observation import NOISE_FLOOR, band_of_subcarriers
from duidd.core.interfaces.shape import LinkShape
from duidd.core.maths.fixed_point import largest
from duidd.core.support.errors import InputError

_TINY = 1e-30
_METERED_SUBCARRIERS = 16  # on which the power behind the whitening is taken


class Heard(NamedTuple):
    """What a detector's observation is made from, after any refiners. The axes are those of `Grid`."""

    y: np.ndarray  # as planes, [frame, antenna, 2, element]
    h: np.ndarray
    err_var: np.ndarray
    n0: np.ndarray
    covariance: np.ndarray | None
    distortion: np.ndarray | None  # its variance


class Inputs(NamedTuple):
    """float32 [frame, row, block or element] by port. The samples are yet to be multiplied by their gain."""

    ports: dict[Port, np.ndarray]
    gain: np.ndarray  # [frame]

    def real(self, port: Port) -> np.ndarray:
        return self.ports[port] * (self.gain[:, None, None] if port is Port.SAMPLES else np.float32(1))

    def whole(self, program: Program) -> dict[Port, np.ndarray]:
        """As the program reads them, int32."""
        return {
            port: np.rint(np.ldexp(self.real(port), fraction))
            .clip(-largest(bits), largest(bits))
            .astype(np.int32)
            for port, (*_, bits, fraction) in program.input_words.items()
        }


def _gain_for(power: np.ndarray) -> np.ndarray:
    """[frame, 1, 1]: the largest step of 1.5 dB that leaves this power at most 1."""
    return np.asarray(2 ** (-np.ceil(2 * np.log2(power.astype(float) + _TINY)) / 4))[:, None, None]


def _inverse_root(covariance: np.ndarray) -> np.ndarray:
    floor = NOISE_FLOOR * np.trace(covariance.real, axis1=-2, axis2=-1) + _TINY
    hermitian = (covariance + covariance.conj().swapaxes(-1, -2)) / 2
    return np.linalg.inv(
        np.linalg.cholesky(hermitian + floor[..., None, None] * np.eye(covariance.shape[-1]))
    )


def _whitening(heard: Heard, link: LinkShape, error: np.ndarray, eta: float) -> tuple[Any, Any, Any]:
    """The lower triangular matrix that leaves white noise, that noise, and the estimate's error behind it."""
    matrix, noise = np.eye(link.antennas)[None, None, None], heard.n0[:, None, None]
    if heard.covariance is not None:
        matrix, noise = _inverse_root(heard.covariance), np.ones_like(noise)
        if matrix.shape[2] > 1:
            matrix = matrix[:, :, band_of_subcarriers(matrix.shape[2], link.subcarriers)]
        error = error * np.square(np.abs(matrix)).sum(axis=(3, 4)) / link.antennas
    if heard.distortion is not None:
        h = matrix @ heard.h
        weighed = h * (heard.distortion[:, None, None, None] / (noise + eta * error + _TINY)[..., None, None])
        matrix = _inverse_root(weighed @ h.conj().swapaxes(3, 4) + np.eye(link.antennas)) @ matrix
    return matrix, noise, error


def _by_block(values: np.ndarray, link: LinkShape) -> np.ndarray:
    """[frame, symbol*, subcarrier*, …] → [frame, row, block]."""
    if values.shape[1] > 1 and link.coherence > 1:
        raise InputError("with inner_bits, a channel that moves needs a scenario that says so")
    if np.iscomplexobj(values):
        values = np.ascontiguousarray(values, np.complex64).view(np.float32)
    rows = values.reshape(*values.shape[:3], -1).transpose(0, 3, 1, 2)
    planes = np.empty((*rows.shape[:2], link.data_symbols // link.coherence, link.subcarriers), np.float32)
    planes[...] = rows
    return planes.reshape(*rows.shape[:2], -1)


def inputs_of(heard: Heard, front: Front, link: LinkShape, eta: float) -> Inputs:
    y = heard.y.reshape(len(heard.y), 2 * link.antennas, -1)
    used = y[..., : link.resource_elements]
    gain = behind = _gain_for(np.einsum("fre,fre->f", used, used) / (link.antennas * link.resource_elements))
    noise, error, ports = heard.n0[:, None, None], heard.err_var.sum(axis=3), {}
    if front.coloured:
        matrix, noise, error = _whitening(heard, link, error, eta)
        some = np.s_[:, :, :: -(-link.subcarriers // _METERED_SUBCARRIERS)]
        signal = np.square(np.abs(matrix[some] @ heard.h[some])).sum(axis=(3, 4)) / link.antennas
        behind = _gain_for((signal + noise + error[some]).mean(axis=(1, 2)))
        ports[Port.WHITENER] = matrix * (behind / gain + 0j)[..., None, None]
    elif heard.covariance is not None or heard.distortion is not None:
        raise InputError(
            "with inner_bits, the noise is taken as white unless the scenario has interferers, or a refiner "
            'has `estimates = "noise"`; yet this detector is given a noise covariance or a distortion'
        )
    ports[Port.CHANNEL] = heard.h.swapaxes(3, 4) * gain.astype(np.float32)[..., None, None]
    ports[Port.NOISE] = (noise if front.estimated else noise + eta * error) * behind**2
    if front.estimated:
        ports[Port.ERROR] = error * behind**2
    by_block = {port: _by_block(values, link) for port, values in ports.items()}
    return Inputs({Port.SAMPLES: y, **by_block}, gain.ravel().astype(np.float32))
