"""On the sample path: what every sample passes, in the chain's thread."""
