"""Every scheduling decision. Pure: no vLLM, no I/O, and time is an argument, in seconds.

Start at `scheduler/scheduler.py`, which tells one step. `predict` forecasts step times and memory, and `router` chooses
a rank. The design follows Lyu, Liu, Wu and Chen, "FairBatching" (arXiv 2510.14392). docs/internals/design.md has the
departures.
"""
