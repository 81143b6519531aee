"""Opening what is to be received, by the formats that plugins give. Nothing here looks at the signal."""
