"""What a user says of a link: its keys, how they are read, and what is refused."""
