"""Profiles for a GPU that is not at hand, from the kernel times that NVIDIA's AIConfigurator measured."""
