"""`srrw monitor`: a listener that can run for months, with its run folders and its metrics."""
