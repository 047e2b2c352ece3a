"""The loop, and what surrounds it: acquisition, recording and commands."""
