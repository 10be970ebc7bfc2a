"""Run vLLM against latency targets."""

__version__ = "0.3.0"
