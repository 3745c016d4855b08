"""`spvio play`: a recording as a live driver."""
