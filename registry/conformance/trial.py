"""One step of a block under test, run eagerly by its definition."""

import math
from typing import Any

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.engines.tensorflow import definitions
from duidd.core.engines.tensorflow.code_blocks import code_blocks_of
from duidd.core.engines.tensorflow.engine import grid_of, observation_of
from duidd.core.engines.tensorflow.plugin_calls import in_mode
from duidd.core.engines.tensorflow.selection import Selection
from duidd.core.graph.parameters import Bound
from duidd.core.graph.turns import Turn
from duidd.core.interfaces.detector import keeps_state
from duidd.core.interfaces.exchange import StageLLRs
from duidd.core.interfaces.grid import Beliefs
from duidd.core.interfaces.reports import Shares
from duidd.core.link.link import Link
from duidd.core.networks.held import held_by
from duidd.core.support.lazy import Tensor, tf
from duidd.core.support.nests import leaves, map_present
from duidd.registry.conformance.subject import Subject, nudged


def beliefs(samples: Samples, mean: Any) -> np.ndarray:
    """Consistent Gaussian LLRs of the transmitted bits."""
    assert samples.code_bits is not None
    noise = np.random.default_rng(2).normal(size=samples.code_bits.shape) * np.sqrt(2 * mean)
    return ((2.0 * samples.code_bits - 1) * mean + noise).astype(np.float32)


class Trial:
    """A function of samples and of an LLR for every transmitted bit. `earlier` gives it its state.

    Attributes:
        decoded: Whose blocks hold, [user], as a detector that adapts its work is told.
        reported: The work of the last run.
    """

    def __init__(self, bound: Bound[Any], earlier: "Trial | None", link: Link) -> None:
        self.step, self.earlier, self._link = bound.block, earlier, link
        self.params = {name: tf.constant(value) for name, value in bound.params.items()}
        self.buffers = getattr(held_by(self.step), "buffers", ())
        self.decoded, self.reported = np.zeros(link.shape.users, bool), Shares()

    def run(self, samples: Samples, llr: Tensor) -> tuple[Any, Any]:
        """The step's result and its state."""
        step, llr = self.step, tf.convert_to_tensor(llr, tf.float32)
        has_state = keeps_state(step) if step.kind == "detector" else step.place.has_state
        state = self.earlier.run(samples, llr)[1] if self.earlier and has_state else None
        if step.kind == "decoder":
            return self._decode(samples, llr, state)
        if step.kind == "exchange":
            history = (StageLLRs(0.4 * llr, 0.5 * llr, 2 * llr),) * (step.place.stage - 1)
            prior = self._call(definitions.exchange, history)
            return tf.concat([prior, self._call(definitions.exchange, history, prior, llr)], -1), None
        grid = grid_of(samples)._replace(y_pilots=map_present(tf.constant, samples.pilots_for(step)))
        prior = 0 * llr if step.place.stage == 1 and not getattr(step, "oracle", False) else llr
        if step.kind == "refiner":
            return self._call(
                definitions.refine, grid, Beliefs(grid.first_estimate, grid.first_noise_covariance), prior
            ), None
        seen = observation_of(grid, grid.first_estimate, None, grid.first_noise_covariance)
        grid = grid if grid.y_pilots is not None else type(grid)(grid.n0)
        if step.kind == "scheduler":
            return self._call(definitions.priority, seen, grid, prior), None
        if step.adapts_work:
            grid = grid._replace(decoded=tf.constant(np.tile(self.decoded, (samples.frames, 1))))
        llr, state, self.reported = self._call(definitions.detect, seen, grid, prior, state)
        return llr, state

    def _call(self, definition: Any, *batched: Any) -> Any:
        """All frames get the same random numbers, so that they differ only by their inputs."""
        seeds = tf.zeros(len(leaves(batched)[0]), tf.int64)
        return in_mode(definition, False)(self.step, self.params, seeds, *batched)[0]

    def _decode(self, samples: Samples, llr: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The first map's code blocks; the other streams pass through."""
        everybody = Turn(np.ones((samples.frames, len(self._link.payloads)), bool))
        blocks = code_blocks_of(self._link.maps[0], samples, Selection(everybody, self._link.owners))
        decoded, effort = self._call(definitions.decode, *blocks.inputs(llr, state))
        self.reported = effort.reported or {}
        return blocks.into_streams(llr, decoded.posterior), decoded.state

    def __call__(self, samples: Samples, llr: Tensor) -> np.ndarray:
        """The result, as real numbers with the frame first."""
        result = self.run(samples, llr)[0]
        return (result if tf.is_tensor(result) else _flat(result)).numpy()

    def gradients(self, samples: Samples, llr: np.ndarray) -> tuple[np.ndarray, dict[str, Any], list[Any]]:
        """Result and state as one array, its gradients, and the variables that it used behind our back."""
        sources = self.params | {"its input": tf.constant(llr)}
        with tf.GradientTape() as tape:
            tape.watch(sources)
            result, state = self.run(samples, sources["its input"])
            output = _flat([result, state if self.step.kind == "detector" else None])
            weighted = tf.reduce_mean(output * np.random.default_rng(1).normal(size=output.shape))
        unseen = list(tape.watched_variables())
        found = tape.gradient(weighted, sources, unconnected_gradients="zero")
        return (
            output.numpy(),
            {name: tf.convert_to_tensor(each).numpy() for name, each in found.items()},
            unseen,
        )


def _flat(nest: Any) -> Tensor:
    tensors = [tf.cast(each, tf.complex64) for each in leaves(nest)]
    joined = tf.concat([tf.reshape(each, [each.shape[0], math.prod(each.shape[1:])]) for each in tensors], 1)
    return tf.concat([tf.math.real(joined), tf.math.imag(joined)], 1)


def trials(subject: Subject, link: Link, starting: bool = False) -> list[Trial]:
    receiver, found = subject.receiver(link), list[Trial]()
    values = receiver.starting_values() if starting else nudged(receiver)
    for step in (step for step in receiver.steps if type(step) is subject.block):
        found.append(Trial(receiver.parameters.bind(step, values), found[-1] if found else None, link))
    return found
