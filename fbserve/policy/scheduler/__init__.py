"""What one rank does with its requests."""
