"""What the model families share, and are put together from."""
