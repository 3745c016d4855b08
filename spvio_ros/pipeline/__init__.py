"""The two stages, the estimator's state machine, and the runners."""
