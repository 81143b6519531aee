"""The workspace, threads, and keeping secrets out of messages."""
