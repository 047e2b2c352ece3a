"""HFC, field reconstruction and inverse filters: arrays in, matrices out."""
