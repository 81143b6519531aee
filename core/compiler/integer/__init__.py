"""A detector in whole numbers, for `inner_bits`. `docs/fixed-point.md` states the arithmetic.

```text
 definition ─► formula ─► netlist ─► + scales and parameters ─► program ─► machine
          tracing    lowering   └─► ranges ─┘           layout
```

`helpers` has the public helpers in forms whose values stay in a small range, and `observation` the work that
all stages share. `inputs` turns what was received into words, and `mixing` is the exchange.
"""
