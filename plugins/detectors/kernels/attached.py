"""Each built-in detector as a chain of kernels. A prior of None is zero."""

import numpy as np

from duidd.core import Params
from duidd.core.engines.kernels import frontend, qam
from duidd.core.engines.kernels.attach import stands_in_for
from duidd.core.engines.kernels.filters import fixed_filter, mmse, precision, rows
from duidd.core.engines.kernels.mix import ONE
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.soft_symbols import SoftSymbols
from duidd.core.engines.kernels.sparse_rows import SparseRows
from duidd.core.engines.kernels.tape import Tape
from duidd.core.interfaces.shape import LinkShape
from duidd.core.vectors import arrays
from duidd.plugins.detectors.block_pic import BlockPic
from duidd.plugins.detectors.ep import ExpectationPropagation
from duidd.plugins.detectors.kernels import ep_sites, tree_search
from duidd.plugins.detectors.lmmse import Lmmse
from duidd.plugins.detectors.loco_pic import LocoPic
from duidd.plugins.detectors.mf_pic import MfPic
from duidd.plugins.detectors.mmse_pic import MmsePic
from duidd.plugins.detectors.tree import Tree

Prior = np.ndarray | None
Rows = np.ndarray


def _opening(tape: Tape, seen: KernelObservation, zeta: np.ndarray = ONE) -> np.ndarray:
    """Detection with no prior, by ζ times the LMMSE filter and 1 − ζ times the matched filter."""
    if zeta is ONE and not tape.recording and seen.period == seen.link.resource_elements:
        return seen.demap(*frontend.lmmse_at_once(seen.gram, seen.noise, seen.matched))
    estimate = fixed_filter.estimate(tape, seen, None, zeta)
    return seen.demap(estimate, precision.of_lmmse(tape, seen))


def _cancelling(
    tape: Tape, seen: KernelObservation, prior: np.ndarray, zeta: np.ndarray | None, kappa: np.ndarray | None
) -> np.ndarray:
    """With no `kappa`, at the first filter's precision."""
    mean, variance = seen.moments(prior)
    estimate = fixed_filter.estimate(tape, seen, mean, zeta)
    rho = (
        precision.of_lmmse(tape, seen)
        if kappa is None
        else precision.of_matched_filter(tape, seen, variance, kappa)
    )
    return seen.demap(estimate, rho)


def _over_symbols(planes: np.ndarray, link: LinkShape) -> np.ndarray:
    """Each element becomes the mean of its subcarrier. This map is its own adjoint."""
    elements, averaged = link.resource_elements, arrays.zeros(*planes.shape)
    grid = planes[..., :elements].reshape(*planes.shape[:2], link.data_symbols, -1)
    averaged[..., :elements] = np.tile(grid.mean(axis=2), link.data_symbols)
    return averaged


@stands_in_for(Lmmse, "detect")
def lmmse(block: Lmmse, tape: Tape, seen: KernelObservation, prior: Prior, params: Params) -> np.ndarray:
    return _opening(tape, seen)


@stands_in_for(MmsePic, "detect")
def mmse_pic(block: MmsePic, tape: Tape, seen: KernelObservation, prior: Prior, params: Params) -> np.ndarray:
    if prior is None:
        return _opening(tape, seen)
    return seen.demap(*mmse.equalize(tape, seen, *seen.moments(prior)))


@stands_in_for(BlockPic, "detect")
def block_pic(
    block: BlockPic, tape: Tape, seen: KernelObservation, prior: Prior, params: Params
) -> np.ndarray:
    if prior is None:
        return _opening(tape, seen)
    mean, variance = seen.moments(prior)
    if block.link.coherence > 1:
        each, variance = variance, _over_symbols(variance, block.link)
        tape.record([each], [variance], lambda gradient: [_over_symbols(gradient, block.link)])
    return seen.demap(*mmse.equalize(tape, seen, mean, variance))


@stands_in_for(LocoPic, "detect")
def loco_pic(block: LocoPic, tape: Tape, seen: KernelObservation, prior: Prior, params: Params) -> np.ndarray:
    if prior is None:
        return _opening(tape, seen, params["zeta"])
    return _cancelling(tape, seen, prior, params["zeta"], ONE if block.place.stage > 1 else None)


@stands_in_for(MfPic, "detect")
def mf_pic(block: MfPic, tape: Tape, seen: KernelObservation, prior: Prior, params: Params) -> np.ndarray:
    return _cancelling(
        tape, seen, seen.blank_prior() if prior is None else prior, None, params.get("kappa", ONE)
    )


@stands_in_for(ExpectationPropagation, "detect")
def ep(
    block: ExpectationPropagation, tape: Tape, seen: KernelObservation, prior: Prior, params: Params
) -> np.ndarray:
    prior = seen.blank_prior() if prior is None else prior
    sites = qam.moments(tape, seen.link, prior, per_axis=True)
    for iteration in range(block.place.iterations):
        cavity = mmse.equalize(tape, seen, *sites)
        if iteration < block.place.iterations - 1:
            sites = ep_sites.update(
                tape, seen.link, *cavity, prior, *sites, tape.pick(params["damping"], iteration)
            )
    return seen.demap(*cavity)


@stands_in_for(Tree, "detect")
def tree(block: Tree, tape: Tape, seen: KernelObservation, prior: Prior, params: Params) -> np.ndarray:
    return tree_search.detect(block, tape, seen, seen.blank_prior() if prior is None else prior)


def _moments(symbols: SoftSymbols) -> tuple[np.ndarray, np.ndarray]:
    return symbols.mean, symbols.variance


@stands_in_for(Lmmse, "detect_rows")
def lmmse_rows(
    block: Lmmse, seen: KernelObservation, _: SoftSymbols, wanted: Rows, params: Params
) -> np.ndarray:
    return rows.by_fixed_filter(seen, _moments(SoftSymbols(seen).of(SparseRows())), wanted, 1.0, None)


@stands_in_for(MmsePic, "detect_rows")
def mmse_rows(
    block: MmsePic, seen: KernelObservation, symbols: SoftSymbols, wanted: Rows, params: Params
) -> np.ndarray:
    return rows.by_mmse(seen, _moments(symbols), wanted, 1)


@stands_in_for(BlockPic, "detect_rows")
def block_rows(
    block: BlockPic, seen: KernelObservation, symbols: SoftSymbols, wanted: Rows, params: Params
) -> np.ndarray:
    return rows.by_mmse(seen, _moments(symbols), wanted, block.link.coherence)


@stands_in_for(LocoPic, "detect_rows")
def loco_rows(
    block: LocoPic, seen: KernelObservation, symbols: SoftSymbols, wanted: Rows, params: Params
) -> np.ndarray:
    return rows.by_fixed_filter(
        seen, _moments(symbols), wanted, float(params["zeta"]), 1.0 if block.place.stage > 1 else None
    )


@stands_in_for(MfPic, "detect_rows")
def mf_rows(
    block: MfPic, seen: KernelObservation, symbols: SoftSymbols, wanted: Rows, params: Params
) -> np.ndarray:
    return rows.by_fixed_filter(seen, _moments(symbols), wanted, None, float(params.get("kappa", 1)))
