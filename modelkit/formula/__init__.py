"""From a formula's text and a frame to a Design."""
