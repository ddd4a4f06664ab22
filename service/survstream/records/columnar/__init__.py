"""Records as columns of values and ids, whatever they were decoded from."""
