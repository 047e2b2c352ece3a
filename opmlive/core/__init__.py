"""What every layer shares: errors, names, units, chunks, clocks, events and triggers."""
