"""Positions that change during a live run: their readers, and the ledger that dates each change."""
