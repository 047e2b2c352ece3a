"""Example session files. They install with the package, for `opmlive init` and `opmlive demo`."""
