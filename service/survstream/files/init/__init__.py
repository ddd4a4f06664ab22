"""`survstream init`: a starting configuration from a file's own columns."""
