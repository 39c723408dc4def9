"""One parser a format. Each gives a `Draft`, or raises `InputError`, if possible with a line."""
