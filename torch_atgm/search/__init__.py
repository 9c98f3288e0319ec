"""Where to start when features do not say."""
