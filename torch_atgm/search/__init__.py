"""The search: hypothesis generation and verification, for pairs that the steps leave in doubt. Start at `run.py`."""
