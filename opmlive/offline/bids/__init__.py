"""`opmlive export --bids`. MNE-BIDS writes a recording aside; it is then completed, and moved into the data set."""
