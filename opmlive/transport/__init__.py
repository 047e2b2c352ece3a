"""LSL and ZeroMQ."""
