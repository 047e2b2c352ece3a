"""The worlds that the simulator driver measures."""

RANGE = 5e-9  # T, at which a simulated sensor saturates
