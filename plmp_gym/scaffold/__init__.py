"""Choosing and writing a first case for a user's grid and profiles."""
