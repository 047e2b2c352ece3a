"""Advice, evaluation and run plans for a session, in the user's terms."""
