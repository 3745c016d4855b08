"""What is wrong, on /diagnostics and in the log."""
