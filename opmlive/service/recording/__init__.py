"""Runs on disk, written beside the sample path."""
