"""The slowest inputs that can be found, beside the derived bound."""
