"""The choice of TROP's three λ: two criteria, one scorer and one search."""
