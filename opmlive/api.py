"""opmlive for MNE users."""
