"""The exact equations of each active set, and where their solutions lie."""
