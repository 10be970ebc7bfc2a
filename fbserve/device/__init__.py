"""The true times of an emulated or simulated device. The policy never sees them."""
