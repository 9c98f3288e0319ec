"""Reading point files and writing results. Nothing here imports torch."""
