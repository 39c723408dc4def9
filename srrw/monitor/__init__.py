"""Counting tokens: reports go into a log, the log into a ledger, the ledger into a verdict."""
