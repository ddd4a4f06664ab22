"""From messages to batches, and their commit."""
