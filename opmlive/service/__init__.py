"""The running service: the sample path, acquisition, recording and commands."""
