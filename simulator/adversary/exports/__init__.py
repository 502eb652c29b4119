"""What a run hands to other tools and other people."""
