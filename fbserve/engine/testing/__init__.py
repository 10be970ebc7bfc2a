"""Only for tests and benchmarks. It lives here since it imports vLLM."""
