"""Helmet, array, head, regions, and the lead field with its cache."""
