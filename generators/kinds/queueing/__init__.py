"""Stations, routes and customers, from which the kinds `jackson` and `network` make events."""
