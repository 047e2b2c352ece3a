"""Envelopes and phases of the regions, by band. `stage` is on the sample path, and `learning` off it."""
