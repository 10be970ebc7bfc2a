"""Runs in an API server: the engine client, start-up and calibration."""
