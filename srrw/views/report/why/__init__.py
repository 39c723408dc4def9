"""The part of a report that says why: stretches outside the corridor, ends, and families."""
