"""All that talks to a Kafka broker."""
