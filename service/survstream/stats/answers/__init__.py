"""A fit, and what is drawn from it: bands, tests and predictions."""
