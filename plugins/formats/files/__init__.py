"""What each format reads its files with. Nothing here looks at the signal."""
