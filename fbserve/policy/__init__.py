"""Every scheduling decision. Pure: no vLLM, no I/O, and time is an argument, in seconds.

The design follows Lyu, Liu, Wu and Chen, "FairBatching" (arXiv 2510.14392). docs/scheduling.md lists the departures.
"""
