"""Measuring: traces, the load client, the simulator, scoring and reports."""
