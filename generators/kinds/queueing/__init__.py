"""Customers who wait, are served and move on: what the kinds `jackson` and `network` mean."""
