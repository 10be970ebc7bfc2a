"""What only a GPU can tell, for `scripts/gpu-check`."""
