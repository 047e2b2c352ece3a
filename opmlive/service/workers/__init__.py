"""Slow questions, each answered by a process of its own."""
