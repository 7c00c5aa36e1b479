"""Terms, expressions, and the outcome's scale."""
