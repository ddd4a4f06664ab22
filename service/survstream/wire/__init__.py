"""Bytes on a topic: Avro, JSON, the Schema Registry, and the estimate message."""
