"""The published algorithm: its two stages, Shape Context and outlier removal."""
