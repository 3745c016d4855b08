"""One updater for each kind of measurement, and their gates."""
