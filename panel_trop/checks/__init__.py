"""Refits that answer one question each."""
