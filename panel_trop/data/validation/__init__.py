"""What is set aside, and what looks like a mistake."""
