"""Frames of any library, wide tables and arrays; numbers and labels as people write them."""
