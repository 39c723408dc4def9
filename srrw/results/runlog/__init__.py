"""The run folder: the event log's records, writing and replaying it, and the summary."""
