"""The sample path and the service around it."""
