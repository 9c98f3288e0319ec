"""The search among whole matches of a small pair, and its model."""
