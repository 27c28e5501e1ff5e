"""A run as charts and as one HTML page."""
