"""Runs in the launcher, which starts the engines and the API servers, and watches them."""
