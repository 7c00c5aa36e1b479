"""A result and a set of results, which only delegate; and their files."""
