"""Where reading starts, and whether the topic still follows the state."""
