"""What the model was given, as far as the release rules allow: its figures, and their words."""
