"""The sample path: the source, the loop, the chain at work and the outlets."""
