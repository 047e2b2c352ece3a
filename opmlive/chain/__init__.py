"""Chunks in, chunks out. The chain is given arrays and settings, and does no I/O."""
