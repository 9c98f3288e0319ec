"""The objectives, Frank-Wolfe and the two methods. Everything here is float64, normalised and padded at the end."""
