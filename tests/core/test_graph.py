"""What flows through a receiver."""

import numpy as np
import pytest
from support import TWO_STAGES, bench, draw, flat, relative_error

from duidd.core.engines.kernels import frontend
from duidd.core.engines.kernels.observation import KernelObservation
from duidd.core.engines.kernels.sparse_rows import SparseRows
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.tensorflow.engine import grid_of, observation_of


@pytest.mark.parametrize("link", [{}, {"csi": "ls", "users": 3}], ids=str)
def test_a_definition_sees_the_work_of_the_kernels(link):
    samples = draw(setup := bench(**link), 3.0)
    seen, grid = KernelObservation.first(Tape(), samples, None), grid_of(samples)
    found = seen.natural(setup.receiver(TWO_STAGES).steps[0])
    for ours, expected in zip(found[:-1], observation_of(grid, grid.first_estimate)[:-1], strict=True):
        assert (ours.dtype, ours.shape) == (expected.numpy().dtype, tuple(expected.shape))
        assert relative_error(ours, expected.numpy()) < 1e-5


@pytest.mark.slow
def test_derived_work_is_done_once(monkeypatch):
    calls, setup = [], bench()
    for name in ("gram_of", "first_filter"):
        real = getattr(frontend, name)
        monkeypatch.setattr(frontend, name, lambda *given, real=real: calls.append(real) or real(*given))
    receiver = setup.receiver("lmmse ldpc:3 ml ldpc:3 loco_pic ldpc:3 ml ldpc:3")
    receiver.run(setup.new_engine(), draw(setup, 0.0, 10), receiver.starting_values(), early_exit=True)
    assert len(calls) == len(set(calls)) == 2


@pytest.mark.parametrize("seed", range(5))
def test_sparse_rows_read_as_the_array_that_they_stand_for(seed):
    generator, whole, sparse = np.random.default_rng(seed), np.zeros((12, 5), np.float32), SparseRows()
    for count in (8, 6, 4):
        words, values = (
            np.sort(generator.permutation(12)[:count]).reshape(-1, 2),
            generator.random((count // 2, 2, 5), "f"),
        )
        whole[words], sparse = values, sparse | SparseRows.of(words, values)
    sources, wanted = (
        [values for _, values in sparse.parts],
        np.sort(generator.permutation(12)[:9]).reshape(3, 3),
    )
    found = sparse.take(tape := Tape(sources), wanted)
    assert np.array_equal(found, whole[wanted])
    gradients = dict(enumerate(tape.gradients((found, seed_values := generator.random(found.shape, "f")))))
    assert flat(gradients) @ flat(dict(enumerate(sources))) == pytest.approx(
        np.sum(found * seed_values), rel=1e-5
    )
