"""One parser a format. Each gives a `Draft`, or raises `InputError` with the line if it knows it."""
