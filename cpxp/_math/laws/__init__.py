"""The limit laws of the estimate, and intervals from them or from a posterior."""
