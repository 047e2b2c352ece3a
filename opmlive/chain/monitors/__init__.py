"""Beside the sample path: what watches the samples, and changes none of them."""
