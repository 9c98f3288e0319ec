"""The search for one large pair, on k-d trees, and its model."""
