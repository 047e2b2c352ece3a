"""Off the sample path: the history of the data, the fits, and the operators that are built from them."""
