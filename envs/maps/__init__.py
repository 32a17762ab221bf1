"""Floor maps: their walls, their files, and the routes across them."""
