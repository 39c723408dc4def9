"""One node of a self-regulating random walk.

Without I/O: `node` (the rule of a visit), `lockstep` and `free` (the two timings), `wire`.
With it: `transport` (MQTT), and `daemon`, which joins the two.
"""
