"""What came of a run: the ledger, its analysis, and the run folder."""
