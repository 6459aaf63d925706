"""CDN: the coordinate descent Newton relaxation."""
