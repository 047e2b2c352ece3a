"""The sources of samples that ship with opmlive, found through the `opmlive.drivers` entry points."""
