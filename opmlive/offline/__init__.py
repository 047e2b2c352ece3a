"""Jobs on recordings: apply, train, merge, check, export and inspect."""
