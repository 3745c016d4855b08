"""From sensor streams as they arrive, faults and all, to clean steps in order of time."""
