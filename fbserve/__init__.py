"""Run vLLM against latency targets."""

__version__ = "0.2.0"
