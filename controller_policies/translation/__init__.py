"""`@compiled` policies. Their methods are translated into functions on lists of floats.

A daemon runs those functions as they are, and the kernel compiles them. Python and numba agree on
floats to the last bit, which they do not on whole numbers, so one seed gives one result in both.
A second float says of which type Python's value would be. With it the functions give what the
plain class gives, or stop where a float cannot.
"""
