"""The studies behind docs/results.md. Each returns its tables by title."""
