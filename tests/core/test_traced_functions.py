"""Every traced function against TensorFlow's, in value and gradient, at the edges of float32."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from duidd import core
from duidd.core import tf
from duidd.core.compiler import functions
from duidd.core.compiler.ports import Part, from_planes, to_planes
from duidd.core.compiler.tracing import Inputs, trace
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.traced import run_program

SIZES = [
    0,
    1e-30,
    1e-20,
    1e-8,
    1e-3,
    0.29,
    0.31,
    0.5,
    1,
    1.5,
    2.5,
    12,
    30,
    86,
    87.2,
    88.5,
    89,
    200,
    1e20,
    1e30,
]
EDGES = np.float32([*SIZES, np.inf, *(-np.array([*SIZES, np.inf], float)), np.nan])
PAIRS = np.array(list(itertools.product(EDGES, EDGES)))


def raw(name):
    return getattr(tf.raw_ops, name)


def of_one(name, argument="x"):
    return lambda x, y: raw(name)(**{argument: x})


def of_two(name):
    return lambda x, y: raw(name)(x=x, y=y)


def of_complex(function):
    return lambda x, y: function(tf.complex(x, y))


def of_three(function):
    return lambda x, y: function(tf.stack([x, y, tf.identity(y)], -1))


ONE = "Neg Reciprocal Square Sqrt Rsqrt Exp Log Log1p Sigmoid Tanh Abs Sign Floor Round Rint IsFinite"
TWO = "Add AddV2 Sub Mul RealDiv DivNoNan SquaredDifference Maximum Minimum"
COMPARISONS = "Less Greater LessEqual GreaterEqual Equal NotEqual"
TABLE = {
    **{name: of_one(name) for name in ONE.split()},
    **{name: of_one(name, "features") for name in ("Softplus", "Relu", "Elu", "LeakyRelu")},
    **{name: of_two(name) for name in f"{TWO} {COMPARISONS}".split()},
    **{f"Pow {n}": lambda x, y, n=n: x**n for n in (1, 2, 3, 8, -1, -2, -3, 0.5, -0.5)},
    "AddN": lambda x, y: tf.add_n([x, y]),
    "BiasAdd": lambda x, y: tf.nn.bias_add(x, [1.0]),
    "StopGradient": lambda x, y: tf.stop_gradient(x) + y,
    "SelectV2": lambda x, y: tf.where(x > 1, x, y),
    "LogicalAnd": lambda x, y: (x > 0) & (y > 0),
    "LogicalOr": lambda x, y: (x > 0) | (y > 0),
    "LogicalNot": lambda x, y: ~(x > y),
    "Cast": lambda x, y: tf.cast(x, tf.bool),
    "Complex": of_complex(tf.identity),
    "Real": of_complex(tf.math.real),
    "Imag": of_complex(tf.math.imag),
    "Conj": of_complex(tf.math.conj),
    "ComplexAbs": of_complex(tf.abs),
    "Reciprocal complex": of_complex(tf.math.reciprocal),
    "RealDiv complex": of_complex(lambda z: tf.complex(2.0, -1.0) / z),
    "Max": of_three(lambda x: tf.reduce_max(x, -1)),
    "Min": of_three(lambda x: tf.reduce_min(x, -1)),
    "Sum": of_three(lambda x: tf.reduce_sum(x, -1)),
    "Mean": of_three(lambda x: tf.reduce_mean(x, -1)),
    "Prod": lambda x, y: tf.reduce_prod(tf.stack([x, y], -1), -1),
    "Softmax": of_three(lambda x: tf.nn.softmax(x)[..., 0]),
    "LogSoftmax": of_three(lambda x: tf.nn.log_softmax(x)[..., 0]),
    "reduce_logsumexp": of_three(lambda x: tf.reduce_logsumexp(x, -1)),
    "clip_by_value": lambda x, y: tf.clip_by_value(x, -1, 1),
}
CANCELLING = "Elu", "Sigmoid", "Softmax"  # TensorFlow takes a difference from 1, so it errs by that rounding


class Applying(core.Detector):
    """A function of an element's two prior LLRs. It gives the real and the imaginary part of the result."""

    name = "applying"

    class Options(core.Options):
        function: str

    def detect(self, observation, prior, params):
        result = TABLE[self.options.function](prior[..., 0], prior[..., 1])
        if result.dtype.is_complex:
            return tf.stack([tf.math.real(result), tf.math.imag(result)], -1)
        return tf.stack([tf.cast(result, tf.float32), tf.zeros(result.shape)], -1)

    def cost(self):
        return core.Cost()


def traced_and_meant(name):
    """Twice the results and their gradients, each as [pair, 2]."""
    link = core.LinkShape(antennas=1, users=1, bits_per_symbol=2, subcarriers=len(PAIRS), data_symbols=1)
    block, prior = (
        Applying(Applying.Options(function=name), link, core.Place(None)),
        PAIRS.reshape(1, 1, -1, 1, 2),
    )
    planes = to_planes([prior], (1, len(PAIRS)))
    program, tape = trace(block, Inputs((1, 1), None), {}), Tape([planes])
    llr, _ = run_program(program, block, tape, SimpleNamespace(link=link), planes, {}, None)
    found = (from_planes(each, [Part.of(prior)]) for each in (llr, *tape.gradients((llr, np.ones_like(llr)))))
    with tf.GradientTape() as recorder:
        recorder.watch(given := tf.constant(prior))
        meant = block.detect(None, given, {})
    gradient = recorder.gradient(meant, given, unconnected_gradients="zero")
    return np.reshape(list(found), (2, -1, 2)), np.reshape([meant, gradient], (2, -1, 2))


def test_the_table_has_every_traced_function():
    assert {name.split()[0] for name in TABLE} >= {*functions.OF_ANY, *functions.OF_REALS}


def faults(name):
    (value, gradient), (meant_value, meant_gradient) = traced_and_meant(name)
    slack = 2e-7 if name in CANCELLING else 1e-36
    has_gradient = ~np.isnan(meant_gradient) & ~np.isnan(meant_value).any(axis=1, keepdims=True)
    if "complex" in name.lower():  # TensorFlow's gradients square z, which leaves float32 here
        has_gradient[np.isin(abs(PAIRS).max(axis=1), np.float32([1e-30, 1e-20]))] = False
        for each in (value, meant_value):  # there is one complex infinity, whatever its parts
            each[np.isinf(each).any(axis=1)] = np.inf
    for what, found, meant, defined in (
        ("value", value, meant_value, True),
        ("gradient", gradient, meant_gradient, has_gradient),
    ):
        wrong = defined & ~np.isclose(found, meant, 1e-5, slack, equal_nan=True)
        for at in np.flatnonzero(wrong.any(axis=1))[:3]:
            yield f"the {what} of {name} at {PAIRS[at]} is {found[at]}, and not {meant[at]}"


@pytest.mark.slow
def test_every_traced_function_is_tensorflows_at_its_edges():
    found = [fault for name in TABLE for fault in faults(name)]
    assert not found, "\n".join(found)
