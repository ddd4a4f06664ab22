"""All that talks to Redis: the stored form of a model, and its atomic write."""
