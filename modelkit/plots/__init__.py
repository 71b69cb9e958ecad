"""Arrays to figures. matplotlib is imported only when a figure is made."""
