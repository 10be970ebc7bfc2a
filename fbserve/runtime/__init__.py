"""What every process needs: the messages between them, logs and garbage collection."""
