"""What holds for a participant's visit, whichever page or command gave it."""
