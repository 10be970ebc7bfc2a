"""The serving process, apart from vLLM: start-up, calibration, admission, status and supervision."""
