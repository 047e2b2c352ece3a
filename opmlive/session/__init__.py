"""The session file: its schema, its editing, and the geometry, sensors and priors that it describes."""
