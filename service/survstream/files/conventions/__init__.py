"""How a file writes its numbers, dates, labels and unknowns."""
