"""Request traces: reading, fetching and choosing a window."""
