"""The layer: regularised Frank-Wolfe steps. Start at `loop.py`; each term of the objective has a file of its own."""
