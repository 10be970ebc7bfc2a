"""`fbserve init`: a config from the way that vLLM is started today, and targets from a log."""
