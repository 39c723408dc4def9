"""A page that shows a network while it runs, and can send it faults."""
