"""Error bars that need no right model: sandwich estimates from the rows' own scatter."""
