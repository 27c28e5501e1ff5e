"""The wire protocol, and the ports and boards that speak it."""
