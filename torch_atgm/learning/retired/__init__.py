"""Kinds of model that are no longer trained. Stored ones still load and match."""
