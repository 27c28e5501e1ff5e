"""Users' files and Python values as tables and parsed expressions, with the place of each."""
