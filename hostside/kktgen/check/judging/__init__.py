"""The one place that says whether an answer is right."""
