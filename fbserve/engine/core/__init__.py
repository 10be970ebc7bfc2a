"""Runs in an engine: the scheduler and its bookkeeping."""
