"""The model, which the service and `fit` both drive. It knows no Kafka, Redis or file."""
