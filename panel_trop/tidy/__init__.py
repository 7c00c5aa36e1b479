"""What is read from a fit, as tidy frames. Nothing here formats or draws."""
