"""A TensorFlow detector on the kernels, if it treats each resource element by itself.

TensorFlow is slow on very many small matrices, since it works along the short axes. So the definition is
traced once (`tracing`) and its operations are written out for one element (`operations`) as a `formula` of
real numbers. That is differentiated (`adjoint`) and laid out as a `program`, which the `machine` runs with
a resource element in each lane of a vector. `detector` connects all this to the engine.
"""
