"""From the caller's arguments to the result: checking inputs, chunking, and assembling outputs."""
