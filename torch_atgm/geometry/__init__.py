"""What follows from the coordinates alone: frames, edge weights, Shape Context, poses and the smoothness prior."""
