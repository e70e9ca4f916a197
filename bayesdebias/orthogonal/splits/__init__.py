"""Sample splitting: solving on each split, and combining the splits."""
