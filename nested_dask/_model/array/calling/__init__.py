"""How the two functions of a `Model` are called, so that they work as people write them."""
