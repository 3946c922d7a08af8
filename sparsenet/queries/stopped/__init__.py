"""Chains that run until they are stopped: passages, response times and path operators."""
