"""What the C of every method shares: names, numbers, the header and the manifests."""
