"""From a detector's definition to something that runs without its framework. `tracing.py` is the way in.

A definition is traced once, and gives one of two things:

- a *chain*, if it uses only the public helpers. Its `calls` are recorded, with no framework, and `chain`
  recognises the textbook's filters among them. An engine has a kernel for each step.
- a *program* for one resource element. `locality` proves, on the real grid, that its TensorFlow graph treats
  all elements alike and apart. Its `operations` and their `functions` are written out as a `formula` of real
  numbers, which is differentiated (`adjoint`) and laid out as a `program`. The `machine` runs that with an
  element in each lane of a vector, on the arrays at its `ports`.

`integer/` makes a bit-true detector of either.

Nothing here knows of an engine, and a formula and its program know of neither TensorFlow nor the machine.
"""
