"""A discrete-event model of vLLM, which runs the same policy code as the server."""
