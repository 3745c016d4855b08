"""The state's named blocks, and the only code that writes the covariance."""
