"""Which rank gets a request, and whether it is refused."""
