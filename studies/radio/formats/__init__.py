"""Files as time samples, resource grids or a link's arrays. Nothing here looks at the signal."""
