"""opmlive for MNE users. The names are imported from `opmlive` itself."""
