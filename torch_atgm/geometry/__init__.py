"""What follows from the coordinates alone: frames, distances, edge weights and poses."""
