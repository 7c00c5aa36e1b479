"""Arrays in, arrays and a certificate out. No labels and no pandas."""
