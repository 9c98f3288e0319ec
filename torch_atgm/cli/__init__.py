"""The `atgm` command."""
