"""The service: its loop, the commit of a batch, its health and its metrics."""
