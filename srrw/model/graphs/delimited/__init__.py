"""From the text of an edge list, CSV or TSV file to a table."""
