"""From a formula and a frame to a validated panel. The only place that sees raw input."""
