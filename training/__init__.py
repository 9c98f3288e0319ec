"""Training: the shipped weights, and a script for models of your own."""
