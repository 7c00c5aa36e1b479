"""Threads, a cluster, progress, limits and other plumbing."""
