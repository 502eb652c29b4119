"""One module for each attack, and the registry that runs and scores them."""
