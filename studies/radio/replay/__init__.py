"""A recording as a link, for the studies that simulate, train and search."""
