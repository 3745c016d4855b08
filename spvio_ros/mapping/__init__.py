"""The path in `map`, and the only owner of `map` → `odom`."""
