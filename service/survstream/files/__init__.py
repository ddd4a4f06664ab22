"""Case records from the files that registries export."""
